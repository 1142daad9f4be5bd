// On a child's guard thread: moves what the child and its subprocesses print from a pipe to a `Spool`.
// A reader that has stalled must not cost the handler its time, nor the machine its memory or disk.
import type { Socket, SocketConstructorOpts } from 'node:net';
import { CHUNK_BYTES, type Spool } from '../../src/executors/spool.js';
import { fs } from '../../src/runtime/builtins.js';
import { clock } from '../../src/runtime/clock.js';
import { tryCall } from '../../src/runtime/errors.js';
import { OUTPUT_INTERVAL_MS } from '../../src/timing.js';

/** How long a full spool makes the writer wait, if nothing is taken from it. Then output is dropped. */
const DROP_AFTER_MS = 1000;
/** How often to read a plain file, which stands in for the pipe where there is no `mkfifo`. */
const FILE_INTERVAL_MS = 100;

export class OutputCollector {
  readonly #source: number;
  readonly #spool: Spool;
  readonly #onWaiting: () => void;
  readonly #buffer = Buffer.allocUnsafe(CHUNK_BYTES);
  readonly #pipe: Socket | undefined;
  #stall: { taken: number; since: number } | undefined;
  #isLookDue = false;

  /** `onWaiting` is called again and again while the spool has something to take. */
  constructor(source: number, spool: Spool, onWaiting: () => void) {
    this.#source = source;
    this.#spool = spool;
    this.#onWaiting = onWaiting;
    if (fs.fstatSync(source).isFIFO()) this.#pipe = this.#openPipe();
    else this.#look();
  }

  /** Moves all that has been printed so far. Returns whether the spool had room for it. */
  catchUp(): boolean {
    let { room } = this.#spool.state;
    for (let isOver = false; room > 0 && !isOver;) {
      const length = this.#read(Math.min(room, CHUNK_BYTES));
      room -= length;
      // One read empties a pipe, which a subprocess may go on filling for ever.
      isOver = length === 0 || this.#pipe !== undefined;
    }
    if (this.#spool.state.waiting > 0) this.#lookSoon();
    return room > 0;
  }

  /** With `onread` the socket keeps nothing back, so `catchUp` can read past it. */
  #openPipe(): Socket {
    const callback = (length: number): boolean => {
      this.#spool.append(this.#buffer.subarray(0, length));
      this.#onWaiting();
      this.#lookSoon();
      return this.#mayRead();
    };
    const options = {
      fd: this.#source,
      writable: false,
      onread: { buffer: this.#buffer, callback },
    };
    const { Socket } = process.getBuiltinModule('node:net');
    // Half open, so that the descriptor stays ours when the last writer has closed the pipe.
    return new Socket({
      ...options,
      allowHalfOpen: true,
      autoDestroy: false,
    } as SocketConstructorOpts).on('error', () => {});
  }

  #read(most: number): number {
    const length = tryCall(() => fs.readSync(this.#source, this.#buffer, 0, most, null)) ?? 0;
    if (length > 0) this.#spool.append(this.#buffer.subarray(0, length));
    return length;
  }

  /** Room for one chunk is kept for `catchUp`. */
  #mayRead(): boolean {
    const { room, taken } = this.#spool.state;
    if (room >= 2 * CHUNK_BYTES) return true;
    if (this.#stall?.taken !== taken) this.#stall = { taken, since: clock.now() };
    return clock.now() > this.#stall.since + DROP_AFTER_MS;
  }

  #lookSoon(ms = OUTPUT_INTERVAL_MS / 2): void {
    if (this.#isLookDue) return;
    this.#isLookDue = true;
    clock.at(clock.now() + ms, () => this.#look());
  }

  #look(): void {
    this.#isLookDue = false;
    const isPaused = this.#pipe !== undefined && !this.#mayRead();
    if (!this.#pipe) this.catchUp();
    else if (!isPaused) this.#pipe.resume();
    // The reader may have emptied the spool just now, and only another look resumes a paused pipe.
    if (isPaused || this.#spool.state.waiting > 0) {
      this.#onWaiting();
      this.#lookSoon();
    } else if (!this.#pipe) {
      this.#lookSoon(FILE_INTERVAL_MS);
    }
  }
}
