import test from 'ava';
import { deserialize } from 'node:v8';
import { ChildFiles, readFrom } from '../../src/executors/child-files.ts';

test("a handler's data does not overwrite what is kept for afterDeath", (t) => {
  const files = ChildFiles.open();
  t.teardown(() => files.close());
  const { stored } = files.store({ data: 'k'.repeat(1e5) }, { isKept: true });
  files.store({ data: 'r'.repeat(1e5) });
  t.is(deserialize(readFrom(files.fds.data, stored.position, stored.length))[0], 'k');
});
