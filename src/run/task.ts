import type { HandlerReport } from '../plan/report-types.js';
import type { Handler, Reason, Step } from '../plan/types.js';
import type { Clock } from '../runtime/clock.js';
import { describeTimeout, type ErrorInfo } from '../runtime/error-info.js';
import { explainShortage, startAttempt } from './attempt.js';
import type { PhaseTime } from './budget.js';
import { createRow, roundTime } from './outcome.js';
import type { Executor, Observer, Result } from './ports.js';
import type { ProgressEntry, TaskId, TaskProgress } from './progress.js';

export interface TaskWorld {
  clock: Clock;
  executor: Executor;
  observer: Observer;
  /** Told of each step before it is taken, so that the run can be resumed elsewhere. */
  record?: (entry: ProgressEntry) => void;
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
  state: 'waiting' | 'running' | 'done';
  /** The `isHeld` of the last attempt's `Result`. */
  isHeld: boolean | undefined;
  readonly #world: TaskWorld;
  readonly #id: TaskId;
  readonly #earlier: TaskProgress;
  #beganAt = 0;
  #last: Result | undefined;
  #cancel: (() => void) | undefined;
  #onDone: (() => void) | undefined;

  /** `earlier` is what happened to the handler before the run was taken over. */
  constructor(handler: Handler, world: TaskWorld, earlier: TaskProgress = {}) {
    this.handler = handler;
    this.row = earlier.row ?? createRow(handler.step);
    this.state = earlier.row ? 'done' : 'waiting';
    this.#world = world;
    this.#id = { id: handler.step.id, part: world.part };
    this.#earlier = earlier;
    if (earlier.attempt && !earlier.row) this.#count(earlier.attempt.number, earlier.beganAt);
  }

  start(time: PhaseTime, onDone: () => void): void {
    const { attempt, retry } = this.#earlier;
    this.state = 'running';
    this.#onDone = onDone;
    if (retry) this.#awaitRetry(retry.after, retry.at, time);
    else this.#attempt(time, attempt?.beganAt);
  }

  /** Ends the task now. It is skipped if it has not begun, and has failed if it has. */
  cut(error?: ErrorInfo): void {
    if (this.state === 'done') return;
    this.#cancel?.();
    const endedAt = this.#world.clock.now();
    this.#finish(this.row.attempts > 0 ? { status: 'failed', error, endedAt } : undefined, error);
  }

  /** With `beganAt`, the attempt is under way already. */
  #attempt(time: PhaseTime, beganAt?: number): void {
    const { clock, executor, observer, reason, record } = this.#world;
    if (beganAt === undefined && clock.now() >= time.endsAt) return this.#giveUp(time);
    let isPending = true;
    const cancel = startAttempt(executor, clock, {
      handler: this.handler,
      reason,
      number: this.row.attempts + 1,
      part: this.#world.part,
      time,
      beganAt,
      onBegin: (call) => {
        const attempt = { number: call.attempt, beganAt: clock.now(), deadline: call.deadline };
        record?.({ type: 'attempt', ...this.#id, attempt });
        this.#count(attempt.number, attempt.number === 1 ? attempt.beganAt : undefined);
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
    // Only without a deadline does the watchdog need to know which function holds the thread.
    if (time.endsAt === Infinity) record?.({ type: 'yield', ...this.#id });
  }

  #count(attempts: number, firstBeganAt = this.#beganAt): void {
    this.row.attempts = attempts;
    this.#beganAt = firstBeganAt;
    this.row.start = roundTime(firstBeganAt - this.#world.startedAt);
  }

  #judge(result: Result, time: PhaseTime): void {
    const { clock, observer, record, retryDelay } = this.#world;
    const { step } = this.handler;
    observer.attemptEnd?.(step, result);
    if (this.state === 'done') return;
    if (result.status === 'ok' || this.row.attempts > step.retries) return this.#finish(result);
    const at = clock.now() + (retryDelay?.(step, result) ?? step.retryDelay);
    if (at >= time.endsAt && step.retries !== Infinity) return this.#finish(result);
    const { thrown: _mayNotClone, returned: _norThis, ...after } = result;
    record?.({ type: 'retry', ...this.#id, after, at });
    this.#awaitRetry(result, at, time);
  }

  #awaitRetry(after: Result, at: number, time: PhaseTime): void {
    this.#last = after;
    this.#cancel = this.#world.clock.at(Math.min(at, time.endsAt), () => this.#attempt(time));
  }

  /** The phase ended before the next attempt could begin. */
  #giveUp(time: PhaseTime): void {
    const last = this.#last;
    // Endless retries end only with the time, so it is the time that is to blame.
    const isEndless = last && this.handler.step.retries === Infinity;
    this.#finish(
      isEndless ? { ...last, status: 'timeout' } : last,
      describeLateStart(this.handler.step, time),
    );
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
    this.isHeld = result?.isHeld;
    this.#world.record?.({ type: 'row', ...this.#id, row, isHeld: this.isHeld });
    this.#world.observer.handlerEnd?.(this.handler.step, row);
    this.#onDone?.();
  }
}

export function describeLateStart(step: Step, time: PhaseTime): ErrorInfo {
  const problem = 'its phase ran out of time before it could start';
  return describeTimeout([problem, explainShortage(step, time)].filter(Boolean).join('; '));
}
