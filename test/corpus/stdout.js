// A program's stdout. The pipes are FIFOs, as a shell's or a container's are: Node's own 'pipe' is a
// pair of sockets, with other buffers and other errors.
import { execFileSync } from 'node:child_process';
import { closeSync, constants, openSync, readFileSync, readSync } from 'node:fs';
import { setTimeout as sleep } from 'node:timers/promises';

/** The slow reader starts late, and then takes 1.6 MB a second at most. */
const FIRST_READ = 300;
const READ_INTERVAL = 20;
const READ_SIZE = 32_768;
/** How long it reads on after the program, if some process still has the pipe open. */
const LAST_READ = 1500;

/**
 * Returns the descriptor for the program, `begin()` to call as its shutdown is triggered, and `end()`,
 * which resolves with what arrived.
 */
export function openStdout(kind, path) {
  if (kind === 'file')
    return { fd: openSync(path, 'a'), begin() {}, end: async () => readFileSync(path, 'utf8') };

  execFileSync('mkfifo', [path]);
  const reader = openSync(path, constants.O_RDONLY | constants.O_NONBLOCK);
  let limit = Infinity;
  let output;

  function begin() {
    output ??= (kind === 'slow' ? readSlowly() : Promise.resolve('')).finally(() =>
      closeSync(reader),
    );
    return output;
  }

  async function readSlowly() {
    const buffer = Buffer.alloc(READ_SIZE);
    let text = '';
    await sleep(FIRST_READ);
    for (;;) {
      try {
        const length = readSync(reader, buffer);
        if (length === 0) return text;
        text += buffer.toString('latin1', 0, length);
      } catch (error) {
        if (error.code !== 'EAGAIN') throw error;
        if (performance.now() > limit) return text;
      }
      await sleep(READ_INTERVAL);
    }
  }

  function end() {
    limit = performance.now() + LAST_READ;
    return begin();
  }

  return { fd: openSync(path, 'w'), begin, end };
}
