// How the deadline is shared out. docs/guarantees.md explains these figures to users.
import type { Policy } from '../plan/types.js';

/** From abort to termination. The promise is 100 ms, and timers fire late. */
const GRACE = 90;
/** What the remaining phases get when a blocked main thread has eaten their reserve. */
const OVERTIME = 250;
/** How far past the deadline that can go. */
const MAX_OVERRUN = 300;
/** How far past it a handler can wind down, leaving the rest of 500 ms for the way out. */
const MAX_WIND_DOWN = 320;
/** A timer that is later than this was blocked. */
const JITTER = 20;

export interface PhaseTime {
  endsAt: number;
  /** When a handler that was aborted at `now` is terminated. */
  killAt(now: number): number;
}

export class Budget {
  readonly #deadline: number;
  readonly #perPhase: number;
  #limit: number;
  /** When the previous phase had to be over. */
  #lastKill = -Infinity;

  constructor({ timeout, reserve }: Policy, startedAt: number) {
    this.#deadline = this.#limit = startedAt + timeout;
    this.#perPhase = reserve && timeout !== Infinity ? timeout / 10 : 0;
  }

  /** The time of a phase that starts at `now` and has `later` phases after it. */
  allot(now: number, later: number): PhaseTime {
    const isShort = this.#limit - now < Math.min(this.#perPhase / 4, OVERTIME);
    const wasHeldUp = now > this.#lastKill + JITTER || now >= this.#limit;
    if (this.#perPhase > 0 && isShort && wasHeldUp) {
      this.#limit = Math.min(now + OVERTIME, this.#deadline + MAX_OVERRUN);
    }
    const left = Math.max(0, this.#limit - now);
    // With more than five later phases the capped reserve stops shrinking, and the phase after a
    // hung one would get nothing. So each has at least an equal share of what is left.
    const reserve =
      this.#perPhase && Math.min(this.#perPhase * Math.min(later, 5), (left * later) / (later + 1));
    const endsAt = this.#limit - reserve;
    // Winding down may take a third of the next phase's share and no more.
    const windDown = reserve > 0 ? reserve / later / 3 : GRACE;
    const lastKill = Math.min(endsAt + windDown, this.#deadline + MAX_WIND_DOWN);
    this.#lastKill = lastKill;
    return { endsAt, killAt: (time) => Math.min(time + GRACE, lastKill) };
  }
}
