import type { PendingRuns } from '../runtime/shared-state.js';

const BEAT = 0;
const ARMED = 1;
const ENTERED = 2;
const HOLD_TURN = 3;
const WATCHDOG = 4;

const OUT = 0;
const IN = 1;
const COUNTED = 2;

const TAKEN = -1;
const OFFERED = -2;

/** `alert`: the watchdog has seen that the process is ending, and is timing the heartbeat. */
const WATCHDOG_STAGES = ['starting', 'idle', 'alert'] as const;
type WatchdogStage = (typeof WATCHDOG_STAGES)[number];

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
  readonly #since: Float64Array;

  constructor(cells: Int32Array = new Int32Array(new SharedArrayBuffer(32))) {
    this.cells = cells;
    this.#since = new Float64Array(cells.buffer, 24, 1);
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

  /**
   * The time from which a further Ctrl+C is measured: the trigger's, or that of the press which
   * ended the wait for a busy main thread.
   */
  get endingSince(): number {
    return this.#since[0] as number;
  }

  set endingSince(time: number) {
    this.#since[0] = time;
  }

  /** The number of the inspector evaluation that is to hold a stuck main thread parked. */
  get holdTurn(): number {
    return Atomics.load(this.cells, HOLD_TURN);
  }

  set holdTurn(turn: number) {
    Atomics.store(this.cells, HOLD_TURN, turn);
  }

  set watchdogStage(stage: WatchdogStage) {
    Atomics.store(this.cells, WATCHDOG, WATCHDOG_STAGES.indexOf(stage));
    Atomics.notify(this.cells, WATCHDOG);
  }

  /** Gives an idle watchdog `ms` to become alert. Returns its stage after that. */
  awaitAlert(ms: number): WatchdogStage {
    Atomics.wait(this.cells, WATCHDOG, WATCHDOG_STAGES.indexOf('idle'), ms);
    return WATCHDOG_STAGES[Atomics.load(this.cells, WATCHDOG)] as WatchdogStage;
  }

  /** Counts this instance's run as pending, once, whichever of the two threads gets here first. */
  enter(pendingRuns: PendingRuns): void {
    if (Atomics.compareExchange(this.cells, ENTERED, OUT, IN) === OUT) pendingRuns.enter();
  }

  /**
   * Undoes `enter` for a finished run. Returns whether it was the last, whose owner ends the
   * process.
   */
  finish(pendingRuns: PendingRuns): boolean {
    const wasIn = Atomics.exchange(this.cells, ENTERED, COUNTED) === IN;
    return wasIn ? pendingRuns.finish() : pendingRuns.count === 0;
  }

  /** Undoes `enter`, for a signal that will start no run after all. */
  leave(pendingRuns: PendingRuns): void {
    if (Atomics.exchange(this.cells, ENTERED, OUT) === IN) pendingRuns.finish();
    this.endingSince = 0;
  }

  /** Returns whether the main thread still owns the run. */
  beat(): boolean {
    const { count } = this;
    return count >= 0 && this.#swap(count, (count + 1) % 2 ** 30);
  }

  /** Offers the run to the watchdog, which then need not wait for the heartbeat to stop. */
  offer(): void {
    const { count } = this;
    if (count >= 0) this.#swap(count, OFFERED);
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

  /** The process is ending. */
  arm(now: number): void {
    this.endingSince ||= now;
    Atomics.store(this.cells, ARMED, 1);
  }

  #swap(from: number, to: number): boolean {
    return Atomics.compareExchange(this.cells, BEAT, from, to) === from;
  }
}
