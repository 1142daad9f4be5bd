const BEAT = 0;
const ARMED = 1;
const TAKEN = -1;

/** How often a healthy main thread beats while the process is ending. */
export const BEAT_INTERVAL = 50;

/** How often it beats before that, under `stallTimeout`. */
export function getStallInterval(stallTimeout: number): number {
  return Math.min(Math.max(stallTimeout / 8, 5), 1000);
}

/**
 * The main thread's heartbeat, which is also the lock on the run: the watchdog takes the run by
 * swapping the very count that it last saw, so either a beat succeeds or the takeover does.
 */
export class Heartbeat {
  readonly cells: Int32Array;

  constructor(cells: Int32Array = new Int32Array(new SharedArrayBuffer(8))) {
    this.cells = cells;
  }

  get count(): number {
    return Atomics.load(this.cells, BEAT);
  }

  get isArmed(): boolean {
    return Atomics.load(this.cells, ARMED) === 1;
  }

  /** Returns whether the main thread still owns the run. */
  beat(): boolean {
    const { count } = this;
    return count !== TAKEN && this.#swap(count, (count + 1) % 2 ** 30);
  }

  /** Returns whether the watchdog now owns it. */
  take(count: number): boolean {
    return this.#swap(count, TAKEN);
  }

  arm(): void {
    Atomics.store(this.cells, ARMED, 1);
    Atomics.notify(this.cells, ARMED);
  }

  /**
   * Blocks, without a single wake-up, until the process starts to end, and then for one interval
   * more: most shutdowns are over by then, and are quicker if this thread has not stirred.
   */
  awaitArming(): void {
    Atomics.wait(this.cells, ARMED, 0);
    Atomics.wait(this.cells, ARMED, 1, BEAT_INTERVAL / 2);
  }

  #swap(from: number, to: number): boolean {
    return Atomics.compareExchange(this.cells, BEAT, from, to) === from;
  }
}
