import { closeSync, fstatSync, openSync } from 'node:fs';
import { join } from 'node:path';
import { Spool } from '../../src/executors/spool.ts';
import { createFolder } from '../helpers/app.js';
import test from '../helpers/test.js';

function createSpool(t, capacity) {
  const file = openSync(join(createFolder(t), 'spool'), 'w+');
  t.teardown(() => closeSync(file));
  const written = { 1: [], 2: [] };
  const destination = {
    write: (fd, chunk) => written[fd].push(String(chunk)),
    getBacklog: () => 0,
  };
  return { spool: Spool.create(file, 1, capacity), written, destination };
}

test('what goes round the ring many times comes out whole, from a file that does not grow', (t) => {
  const { spool, written, destination } = createSpool(t, 101);
  const lines = Array.from({ length: 500 }, (_, n) => `${String(n).repeat(n % 11)}\n`);
  for (const [index, line] of lines.entries()) {
    spool.append(Buffer.from(line));
    if (index % 3 === 0) spool.relay(destination);
  }
  spool.relayRest(destination);
  t.deepEqual([written[1].join(''), written[2]], [lines.join(''), []]);
  t.true(fstatSync(spool.file).size < 200);
});

test('what does not fit is dropped, and said once', (t) => {
  const { spool, written, destination } = createSpool(t, 10);
  for (const text of ['12345678', 'abc', '90']) spool.append(Buffer.from(text));
  spool.relay({ ...destination, getBacklog: () => Infinity });
  t.deepEqual(written[1], []);
  spool.relayRest(destination);
  spool.relayRest(destination);
  t.deepEqual([written[1], written[2].length], [['1234567890'], 1]);
  t.regex(written[2][0], /^lastrites: 3 bytes/);
});
