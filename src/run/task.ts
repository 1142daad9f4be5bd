import type { HandlerReport } from '../plan/report-types.js';
import type { Handler, Reason, Step } from '../plan/types.js';
import type { Clock } from '../runtime/clock.js';
import { describeTimeout, type ErrorInfo } from '../runtime/error-info.js';
import { startAttempt } from './attempt.js';
import type { PhaseTime } from './budget.js';
import { createRow, roundTime } from './outcome.js';
import type { Executor, Observer, Result } from './ports.js';

export interface TaskWorld {
  clock: Clock;
  executor: Executor;
  observer: Observer;
  reason: Reason;
  startedAt: number;
  /** The index, if the task is for one of a handler's `parts`. */
  part?: number;
  /** Overrides a handler's `retryDelay`, for one result. */
  retryDelay?: (step: Step, result: Result) => number;
}

/** One handler's way through a run: its attempts, and the one row that they add up to. */
export class Task {
  readonly handler: Handler;
  readonly row: HandlerReport;
  state: 'waiting' | 'running' | 'done' = 'waiting';
  readonly #world: TaskWorld;
  #beganAt = 0;
  #last: Result | undefined;
  #cancel: (() => void) | undefined;
  #onDone: (() => void) | undefined;

  constructor(handler: Handler, world: TaskWorld) {
    this.handler = handler;
    this.row = createRow(handler.step);
    this.#world = world;
  }

  start(time: PhaseTime, onDone: () => void): void {
    this.state = 'running';
    this.#onDone = onDone;
    this.#attempt(time);
  }

  /** Ends the task now. It is skipped if it has not begun, and has failed if it has. */
  cut(error?: ErrorInfo): void {
    if (this.state === 'done') return;
    this.#cancel?.();
    const endedAt = this.#world.clock.now();
    this.#finish(this.row.attempts > 0 ? { status: 'failed', error, endedAt } : undefined, error);
  }

  #attempt(time: PhaseTime): void {
    const { clock, executor, observer, reason, startedAt } = this.#world;
    if (clock.now() >= time.endsAt) return this.#giveUp(time);
    let isPending = true;
    const cancel = startAttempt(executor, clock, {
      handler: this.handler,
      reason,
      number: this.row.attempts + 1,
      part: this.#world.part,
      time,
      onBegin: (call) => {
        if (this.row.attempts++ === 0) {
          this.#beganAt = clock.now();
          this.row.start = roundTime(this.#beganAt - startedAt);
        }
        observer.attemptStart?.(this.handler.step, call);
      },
      onEnd: (result) => {
        isPending = false;
        if (this.state === 'done') return;
        if (result) this.#judge(result, time);
        else this.#giveUp(time);
      },
    });
    // The handler itself may have ended the attempt, or the whole run, before we got here.
    if (this.state === 'done') return cancel();
    if (!isPending) return;
    this.#cancel = cancel;
    observer.attemptYield?.(this.handler.step);
  }

  #judge(result: Result, time: PhaseTime): void {
    const { clock, observer, retryDelay } = this.#world;
    const { step } = this.handler;
    this.#last = result;
    observer.attemptEnd?.(step, result);
    if (this.state === 'done') return;
    if (result.status === 'ok' || this.row.attempts > step.retries) return this.#finish(result);
    const retryAt = clock.now() + (retryDelay?.(step, result) ?? step.retryDelay);
    if (retryAt >= time.endsAt && step.retries !== Infinity) return this.#finish(result);
    this.#cancel = clock.at(Math.min(retryAt, time.endsAt), () => this.#attempt(time));
  }

  /** The phase ended before the next attempt could begin. */
  #giveUp(time: PhaseTime): void {
    const last = this.#last;
    // Endless retries end only with the time, so it is the time that is to blame.
    const isEndless = last && this.handler.step.retries === Infinity;
    this.#finish(isEndless ? { ...last, status: 'timeout' } : last, describeLateStart(time));
  }

  #finish(result: Result | undefined, whySkipped?: ErrorInfo): void {
    const { row } = this;
    this.state = 'done';
    const error = result ? result.error : whySkipped;
    if (result) {
      row.status = result.status;
      row.duration = roundTime(Math.max(0, result.endedAt - this.#beganAt));
    }
    if (error) row.error = error;
    if (result?.stuckAt) row.stuckAt = result.stuckAt;
    this.#world.observer.handlerEnd?.(this.handler.step, row);
    this.#onDone?.();
  }
}

export function describeLateStart({ shortage }: PhaseTime): ErrorInfo {
  return describeTimeout(
    `its phase ran out of time before it could start${shortage ? `; ${shortage()}` : ''}`,
  );
}
