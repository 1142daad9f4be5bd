import type { Handler, Reason } from '../plan/types.js';
import { describeTimeout } from '../runtime/error-info.js';
import type { PhaseTime } from './budget.js';
import type { Call, Clock, Executor, Result } from './ports.js';

export interface AttemptOptions {
  handler: Handler;
  reason: Reason;
  number: number;
  time: PhaseTime;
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
  const { handler, reason, time } = options;
  let deadline = time.endsAt;
  let beganAt: number | undefined;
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
    const error = describeTimeout(`did not finish within ${Math.round(deadline - beganAt)} ms`);
    return { status: 'timeout', endedAt: clock.now(), error, stuckAt };
  };
  const kill = (): void => {
    if (close()) options.onEnd(timeOut(execution.kill()));
  };
  const expire = (): void => {
    if (execution.abort()) setTimer(time.killAt(clock.now()), kill);
    else kill();
  };

  const execution = executor.start({
    handler,
    begin() {
      beganAt = clock.now();
      deadline = Math.min(beganAt + handler.step.timeout, time.endsAt);
      // The phase's timer is set only after `start` returns, and only if the handler is still going.
      if (cancelTimer) setTimer(deadline, expire);
      const call = { reason, attempt: options.number, deadline };
      options.onBegin(call);
      return call;
    },
    end(result) {
      // A handler that blocked past its timeout returns before any timer can say so.
      if (close()) options.onEnd(result.endedAt < deadline ? result : timeOut(result.stuckAt));
    },
  });
  if (!isOver) setTimer(deadline, expire);

  return () => {
    if (close()) execution.kill();
  };
}
