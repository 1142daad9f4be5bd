import type { Handler, Reason, Step } from '../plan/types.js';
import type { Clock } from '../runtime/clock.js';
import { describeTimeout, type ErrorInfo } from '../runtime/error-info.js';
import { SHORT_WAIT_MS, TIMER_JITTER_MS } from '../timing.js';
import { findKillTime, secureReserve, type PhaseTime } from './budget.js';
import type { Call, Execution, Executor, Job, Result } from './ports.js';

export interface AttemptOptions {
  handler: Handler;
  reason: Reason;
  number: number;
  part?: number;
  time: PhaseTime;
  /** Set for an attempt that the run's earlier owner began, which is watched and not started. */
  beganAt?: number;
  onBegin: (call: Call) => void;
  /** Called once. There is no result if the phase ended while the handler was still queued. */
  onEnd: (result?: Result) => void;
}

/** Runs a handler once: queue, start, abort at its timeout, kill. Returns the cancellation. */
export function startAttempt(
  executor: Executor,
  clock: Clock,
  options: AttemptOptions,
): () => void {
  const { handler, reason, part } = options;
  let { beganAt } = options;
  // The parts of a handler share one reserve, which `PartsTask` sees to.
  const isFirst = options.number === 1 && (part ?? 0) === 0;
  const getTime = (): PhaseTime =>
    isFirst && beganAt !== undefined
      ? secureReserve(options.time, handler.step, beganAt)
      : options.time;
  const getDeadline = (): number =>
    Math.min((beganAt ?? Infinity) + handler.step.timeout, getTime().endsAt);
  let execution: Execution | undefined;
  let isOver = false;
  let cancelTimer: (() => void) | undefined;

  const setTimer = (at: number, callback: () => void): void => {
    cancelTimer?.();
    cancelTimer = clock.at(at, callback);
  };
  const close = (): boolean => {
    cancelTimer?.();
    const wasOpen = !isOver;
    isOver = true;
    return wasOpen;
  };
  const timeOut = (stuckAt?: string): Result | undefined => {
    if (beganAt === undefined) return undefined;
    const error = describeOverrun(
      handler.step,
      beganAt,
      getDeadline(),
      getTime(),
      execution?.explain?.(),
    );
    return { status: 'timeout', endedAt: clock.now(), error, stuckAt };
  };
  const kill = (): void => {
    if (close()) options.onEnd(timeOut(execution?.kill()));
  };
  const getKillTime = (): number => {
    if (options.beganAt === undefined) return findKillTime(getTime(), clock.now());
    // A takeover does not restart the wind-down. If the wind-down is over, the kill still waits a
    // moment, so that the module's stack can be read.
    const killAt = findKillTime(getTime(), getDeadline());
    return killAt >= clock.now() ? killAt : clock.now() + SHORT_WAIT_MS;
  };
  const expire = (): void => {
    // The phase may have been given more time meanwhile.
    if (clock.now() < getDeadline()) setTimer(getDeadline(), expire);
    else if (execution?.abort()) setTimer(getKillTime(), kill);
    else kill();
  };

  const job: Job = {
    handler,
    part,
    endsAt: getTime().endsAt,
    begin() {
      beganAt = clock.now();
      const deadline = getDeadline();
      // The first timer is set only after `start` returns, and only if the handler is still going.
      if (cancelTimer) setTimer(deadline, expire);
      const call = { reason, attempt: options.number, deadline, part };
      options.onBegin(call);
      return call;
    },
    end(result) {
      // A handler that blocked past its timeout returns before any timer can say so.
      const isLate = result.endedAt >= getDeadline() && result.status !== 'timeout';
      if (close()) options.onEnd(isLate ? timeOut(result.stuckAt) : result);
    },
  };
  execution = beganAt !== undefined && executor.adopt ? executor.adopt(job) : executor.start(job);
  if (!isOver) setTimer(getDeadline(), expire);

  return () => {
    if (close()) execution.kill();
  };
}

/** The error of a handler that was still going at its `deadline`. */
export function describeOverrun(
  step: Step,
  beganAt: number,
  deadline: number,
  time: PhaseTime,
  detail?: string,
): ErrorInfo {
  const had = `did not finish within ${Math.max(0, Math.round(deadline - beganAt))} ms`;
  return describeTimeout(
    [had, detail, deadline >= time.endsAt && explainShortage(step, time, deadline - beganAt)]
      .filter(Boolean)
      .join('; '),
  );
}

/**
 * Says which earlier handlers used up the time, if any did, and the remedy. `had` is how many ms
 * the handler was left.
 */
export function explainShortage(step: Step, { shortage }: PhaseTime, had = 0): string | undefined {
  return shortage && `${shortage()}. ${findRemedy(step, had)}`;
}

function findRemedy({ reserve, where }: Step, had: number): string {
  if (!reserve) return 'Keep time for it with `reserve`';
  if (had + TIMER_JITTER_MS >= reserve)
    return `It needs more than the ${reserve} ms that are reserved for it`;
  const cause =
    where === 'main' ? 'the main thread' : `its ${where === 'thread' ? where : 'child'}`;
  return `It had less than its reserve of ${reserve} ms, since ${cause} was not ready in time. A larger reserve allows for that`;
}
