import { JOIN_MS } from '../timing.js';
import { fs } from './builtins.js';
import { clock, settleBy, sleepUntil } from './clock.js';
import { tryCall } from './errors.js';
import type { Fd } from './output.js';
import type { LogFiles } from './stdio.js';

/**
 * Writes to the process's own descriptors, since a thread's `process.stdout` goes through the main
 * thread. The writes are asynchronous, so that a stalled reader cannot block this thread.
 */
export class DirectOutput {
  readonly #tails: Record<Fd, Promise<void>> = { 1: Promise.resolve(), 2: Promise.resolve() };
  /** What waits behind the write that is under way. It goes out in one piece. */
  readonly #queues: Record<Fd, Buffer[]> = { 1: [], 2: [] };
  readonly #backlogs: Record<Fd, number> = { 1: 0, 2: 0 };
  readonly #logFiles: LogFiles;
  readonly #targets: Record<Fd, number>;
  #hasStalled = false;
  #isClosed = false;

  constructor(logFiles: LogFiles, targets: Record<Fd, number> = { 1: 1, 2: 2 }) {
    this.#targets = targets;
    this.#logFiles = logFiles;
  }

  readonly write = (fd: Fd, chunk: string | Uint8Array): void => {
    const file = this.#logFiles[fd];
    if (file) return tryCall(() => fs.appendFileSync(file, chunk));
    const queue = this.#queues[fd];
    const bytes = Buffer.from(chunk);
    this.#backlogs[fd] += bytes.length;
    if (queue.push(bytes) > 1) return;
    this.#tails[fd] = this.#tails[fd].then(async () => {
      const whole = Buffer.concat(queue.splice(0));
      await this.#writeWhole(this.#targets[fd], whole);
      this.#backlogs[fd] -= whole.length;
    });
  };

  readonly getBacklog = (fd: Fd): number => this.#backlogs[fd];

  /**
   * Waits for the queued writes, so that the main thread's next line comes after them. Once a
   * reader has been found to have stalled, it is not waited for again.
   */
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

  async #writeWhole(fd: number, bytes: Buffer): Promise<void> {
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
