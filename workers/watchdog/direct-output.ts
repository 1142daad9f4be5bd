import { fs } from '../../src/runtime/builtins.js';
import { clock, settleBy, sleepUntil } from '../../src/runtime/clock.js';
import { tryCall } from '../../src/runtime/errors.js';
import type { Fd } from '../../src/runtime/output.js';
import { JOIN_MS } from '../../src/timing.js';
import type { WatchdogData } from '../../src/watchdog/messages.js';

/**
 * Writes to the process's own descriptors, since a thread's `process.stdout` goes through the main
 * thread. The writes are asynchronous, so that a stalled reader cannot block the watchdog.
 */
export class DirectOutput {
  readonly #tails: Record<Fd, Promise<void>> = { 1: Promise.resolve(), 2: Promise.resolve() };
  /** What waits behind the write that is under way. It goes out in one piece. */
  readonly #queues: Record<Fd, Buffer[]> = { 1: [], 2: [] };
  readonly #logFiles: WatchdogData['logFiles'];
  #hasStalled = false;
  #isClosed = false;

  constructor(logFiles: WatchdogData['logFiles']) {
    this.#logFiles = logFiles;
  }

  readonly write = (fd: Fd, chunk: string | Uint8Array): void => {
    const file = this.#logFiles[fd];
    if (file) return tryCall(() => fs.appendFileSync(file, chunk));
    const queue = this.#queues[fd];
    if (queue.push(Buffer.from(chunk)) > 1) return;
    this.#tails[fd] = this.#tails[fd].then(() =>
      this.#writeWhole(fd, Buffer.concat(queue.splice(0))),
    );
  };

  /** Keeps the main thread's next line from overtaking. A reader that is behind is waited for once. */
  async catchUp(limit: number): Promise<void> {
    if (this.#hasStalled) return;
    const stalledAt = clock.now() + JOIN_MS;
    const isOut = await this.#awaitWrites(Math.min(limit, stalledAt));
    this.#hasStalled = !isOut && stalledAt <= limit;
  }

  /** Gives up at `limit`. The exit makes the pipe blocking, and a write would then hang it. */
  async drain(limit: number): Promise<void> {
    await this.#awaitWrites(limit);
    this.#isClosed = true;
  }

  async #awaitWrites(limit: number): Promise<boolean> {
    return Boolean(await settleBy(limit, Promise.all(Object.values(this.#tails))));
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
