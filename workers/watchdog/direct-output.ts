import { fs } from '../../src/runtime/builtins.js';
import { clock, settleBy, sleepUntil } from '../../src/runtime/clock.js';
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
  #isClosed = false;

  constructor(logFiles: WatchdogData['logFiles']) {
    this.#logFiles = logFiles;
  }

  readonly write = (fd: Fd, chunk: string | Uint8Array): void => {
    const file = this.#logFiles[fd];
    if (file) return tryCall(() => fs.appendFileSync(file, chunk));
    this.#tails[fd] = this.#tails[fd].then(() => this.#writeWhole(fd, Buffer.from(chunk)));
  };

  /** Gives up at `limit`. The exit makes the pipe blocking, and a write would then hang it. */
  async drain(limit: number): Promise<void> {
    await settleBy(limit, Promise.all(Object.values(this.#tails)));
    this.#isClosed = true;
  }

  async #writeWhole(fd: Fd, bytes: Buffer): Promise<void> {
    for (let offset = 0; offset < bytes.length && !this.#isClosed;) {
      const rest = bytes.subarray(offset);
      const outcome = await new Promise<NodeJS.ErrnoException | number>((resolve) =>
        fs.write(fd, rest, (error, written) => resolve(error ?? written)),
      );
      if (typeof outcome === 'number') offset += outcome;
      else if (outcome.code === 'EAGAIN') await sleepUntil(clock.now() + 1);
      else return;
    }
  }
}
