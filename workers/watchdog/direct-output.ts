import { fs } from '../../src/runtime/builtins.js';
import { clock, sleepUntil } from '../../src/runtime/clock.js';
import { tryCall } from '../../src/runtime/errors.js';
import type { Fd } from '../../src/runtime/output.js';
import type { WatchdogData } from '../../src/watchdog/messages.js';

/**
 * Writes to the process's own descriptors, since a thread's `process.stdout` goes through the main
 * thread. The writes are asynchronous, so that a stalled reader cannot block the watchdog.
 */
export class DirectOutput {
  readonly #tails: Record<Fd, Promise<void>> = { 1: Promise.resolve(), 2: Promise.resolve() };

  readonly #logFiles: WatchdogData['logFiles'];

  constructor(logFiles: WatchdogData['logFiles']) {
    this.#logFiles = logFiles;
  }

  readonly write = (fd: Fd, chunk: string | Uint8Array): void => {
    const file = this.#logFiles[fd];
    if (file) return tryCall(() => fs.appendFileSync(file, chunk));
    this.#tails[fd] = this.#tails[fd].then(() => writeWhole(fd, Buffer.from(chunk)));
  };

  drained(): Promise<unknown> {
    return Promise.all(Object.values(this.#tails));
  }
}

async function writeWhole(fd: Fd, bytes: Buffer): Promise<void> {
  for (let offset = 0; offset < bytes.length;) {
    const rest = bytes.subarray(offset);
    const outcome = await new Promise<NodeJS.ErrnoException | number>((resolve) =>
      fs.write(fd, rest, (error, written) => resolve(error ?? written)),
    );
    if (typeof outcome === 'number') offset += outcome;
    else if (outcome.code === 'EAGAIN') await sleepUntil(clock.now() + 1);
    else return;
  }
}
