import type { Clock } from '../runtime/clock.js';
import { SILENCE_MS } from '../timing.js';

/**
 * Calls `tell` once, when the deadline is so near that a thread which got stuck now would be found
 * out only after it.
 */
export class NearEnd {
  readonly #clock: Clock;
  readonly #getDeadline: () => number;
  #tell: (() => void) | undefined;
  #clearTimer: (() => void) | undefined;

  constructor(clock: Clock, getDeadline: () => number, tell: () => void) {
    this.#clock = clock;
    this.#getDeadline = getDeadline;
    this.#tell = tell;
  }

  get #time(): number {
    return this.#getDeadline() - SILENCE_MS;
  }

  /** Sets the timer, or moves it to a deadline that has changed. */
  schedule(): void {
    this.#clearTimer?.();
    if (this.#tell) this.#clearTimer = this.#clock.at(this.#time, () => this.check());
  }

  /** Also call it after code that may have blocked the thread, and so held the timer up. */
  check(): void {
    const tell = this.#tell;
    if (!tell || this.#clock.now() < this.#time) return;
    this.cancel();
    tell();
  }

  cancel(): void {
    this.#tell = undefined;
    this.#clearTimer?.();
  }
}
