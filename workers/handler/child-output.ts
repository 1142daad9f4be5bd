// The stdout and stderr of an isolated child's main thread. They write at once, since the child may be
// killed at any moment, and they never wait for long, since the guard thread empties their pipes.
import type { Writable } from 'node:stream';
import { fs } from '../../src/runtime/builtins.js';
import { sleepSync } from '../../src/runtime/clock.js';
import type { Fd } from '../../src/runtime/output.js';
import { wrapGetter } from '../../src/runtime/patch.js';
import { keepOpen } from './keep-open.js';

/** Node's own streams would make the pipes non-blocking, and hold output back for the event loop. */
export function replaceStreams(): void {
  for (const [fd, name] of [
    [1, 'stdout'],
    [2, 'stderr'],
  ] as const) {
    const stream = createStream(fd);
    wrapGetter(process, name, () => stream);
  }
}

function createStream(fd: Fd): Writable {
  const stream = new (process.getBuiltinModule('node:stream').Writable)({
    autoDestroy: false,
    write(chunk: Buffer, _, done) {
      writeWhole(fd, chunk);
      done();
    },
  });
  return Object.assign(keepOpen(stream), { fd });
}

/** What a closed pipe or a full disk refuses is dropped. A subprocess can make a pipe non-blocking. */
function writeWhole(fd: Fd, bytes: Uint8Array): void {
  for (let offset = 0; offset < bytes.length;) {
    try {
      offset += fs.writeSync(fd, bytes, offset);
    } catch (error) {
      if ((error as NodeJS.ErrnoException).code !== 'EAGAIN') return;
      sleepSync(1);
    }
  }
}
