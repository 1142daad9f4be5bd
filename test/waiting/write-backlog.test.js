import { shutDown } from '../helpers/app.js';
import test from '../helpers/test.js';

/** File I/O that is older than the signal, and that no wrapper of ours sees the end of. */
function withIo({ createShutdown, handlers, args: { io, hasFunction = true, options } }) {
  const fs = process.getBuiltinModule('fs');
  const fd = fs.openSync('log', 'w+');
  const write = () => fs.write(fd, 'x', 0, () => process.nextTick(write));
  const read = () => fs.read(fd, Buffer.alloc(1), 0, 1, 0, read);
  const shutdown = createShutdown(options);
  shutdown.register(hasFunction ? () => {} : handlers);
  if (io === 'backlog') write();
  else read();
  if (io === 'periodic') setInterval(() => fs.write(fd, 'x', () => {}), 1);
  return shutdown;
}

test('a backlog of file writes that the exit cuts is said, and not waited for', async (t) => {
  const { stderr, code, ms } = await shutDown(t, withIo, { args: { io: 'backlog' } });
  t.regex(stderr, /file writes may have been cut.*return a promise/);
  t.true(code === 0 && ms < 5000);
});

for (const [title, args] of [
  ['reads', { io: 'reads' }],
  ['periodic writes beside reads', { io: 'periodic' }],
  ['a backlog where no function ran', { io: 'backlog', hasFunction: false }],
  ['a backlog under `linger`', { io: 'backlog', options: { linger: 0 } }],
]) {
  test(`nothing is said of ${title}`, async (t) => {
    t.notRegex((await shutDown(t, withIo, { args })).stderr, /been cut/);
  });
}
