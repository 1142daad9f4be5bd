import { BEAT_INTERVAL_MS } from '../timing.js';

const BEAT = 0;
const ARMED = 1;
const TAKEN = -1;
const OFFERED = -2;

/** Who owns the run. Inside `process.exit()`, the main thread offers it. */
export type RunOwner = 'main' | 'offered' | 'watchdog';

/** How often the main thread beats before the trigger, under `stallTimeout`. */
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

  get owner(): RunOwner {
    const { count } = this;
    return count >= 0 ? 'main' : count === OFFERED ? 'offered' : 'watchdog';
  }

  get isArmed(): boolean {
    return Atomics.load(this.cells, ARMED) === 1;
  }

  /** Returns whether the main thread still owns the run. */
  beat(): boolean {
    const { count } = this;
    return count >= 0 && this.#swap(count, (count + 1) % 2 ** 30);
  }

  /** Gives the run up without waiting to be found silent. */
  offer(): void {
    const { count } = this;
    if (count >= 0) this.#swap(count, OFFERED);
    Atomics.notify(this.cells, ARMED);
  }

  /** Returns whether there was an offer, so that the watchdog now owns the run. */
  accept(): boolean {
    return this.#swap(OFFERED, TAKEN);
  }

  /** Returns whether the offer was still open. */
  withdraw(): boolean {
    return this.#swap(OFFERED, 0);
  }

  /** Takes the run if there has been no beat since `count`. Returns whether it did. */
  take(count: number): boolean {
    return count >= 0 && this.#swap(count, TAKEN);
  }

  arm(): void {
    Atomics.store(this.cells, ARMED, 1);
    Atomics.notify(this.cells, ARMED);
  }

  /**
   * Blocks, without a single wake-up, until the process starts to end, and then for one interval
   * more: most shutdowns are over by then, and are quicker if this thread has not stirred.
   */
  sleepUntilArmed(ms = Infinity): void {
    Atomics.wait(this.cells, ARMED, 0, ms);
    if (this.owner === 'main') Atomics.wait(this.cells, ARMED, 1, BEAT_INTERVAL_MS / 2);
  }

  #swap(from: number, to: number): boolean {
    return Atomics.compareExchange(this.cells, BEAT, from, to) === from;
  }
}
