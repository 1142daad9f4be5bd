import type { Handler, Reason, Step } from '../plan/types.js';
import type { Clock } from '../runtime/clock.js';
import { describeTimeout, type ErrorInfo } from '../runtime/error-info.js';
import { SHORT_WAIT_MS } from '../timing.js';
import { findKillTime, type PhaseTime } from './budget.js';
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
  const { handler, reason, time, part } = options;
  let { beganAt } = options;
  const getDeadline = (): number =>
    Math.min((beganAt ?? Infinity) + handler.step.timeout, time.endsAt);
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
      time,
      execution?.explain?.(),
    );
    return { status: 'timeout', endedAt: clock.now(), error, stuckAt };
  };
  const kill = (): void => {
    if (close()) options.onEnd(timeOut(execution?.kill()));
  };
  const getKillTime = (): number => {
    if (options.beganAt === undefined) return findKillTime(time, clock.now());
    // A takeover does not restart the wind-down. If that is over, the stack still gets a moment.
    const killAt = findKillTime(time, getDeadline());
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
    endsAt: time.endsAt,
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
    [had, detail, deadline >= time.endsAt && explainShortage(step, time)]
      .filter(Boolean)
      .join('; '),
  );
}

/** Who used the time, if earlier phases did, and the remedy. */
export function explainShortage({ reserve }: Step, { shortage }: PhaseTime): string | undefined {
  const remedy = reserve
    ? `It needs more than the ${reserve} ms that are reserved for it`
    : 'Keep time for it with `reserve`';
  return shortage && `${shortage()}. ${remedy}`;
}
