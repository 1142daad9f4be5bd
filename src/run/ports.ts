// All that the coordinator needs from the world outside.
import type { HandlerReport } from '../plan/report-types.js';
import type { Handler, Reason, Step } from '../plan/types.js';
import type { ErrorInfo } from '../runtime/error-info.js';

/** One attempt at a handler, as the handler will see it. */
export interface Call {
  reason: Reason;
  attempt: number;
  deadline: number;
  part?: number;
}

export interface Result {
  status: 'ok' | 'failed' | 'timeout' | 'crashed';
  /** Taken where the handler ran, so that a busy main thread cannot make it late. */
  endedAt: number;
  error?: ErrorInfo;
  /** The very value that a function threw. */
  thrown?: unknown;
  /** The very value that a function returned. */
  returned?: unknown;
  stuckAt?: string;
  /** For a part: the module has `exit` listeners, and until they have run it may not be saved. */
  isHeld?: boolean;
}

/** What came of calling a module's `exit` listeners after its last part. */
export interface ExitListenersResult {
  /** The indexes of the parts whose hosts have called the listeners. */
  saved: number[];
  error?: ErrorInfo;
}

/** One attempt at a handler, as the executor is given it. */
export interface Job {
  handler: Handler;
  /** The index, if this is one of the handler's `parts`. */
  part?: number;
  /** The end of its phase. A job that is still queued then is given up. */
  endsAt: number;
  /** Called when the handler is about to start: its timeout counts from here. */
  begin(): Call;
  end(result: Result): void;
}

/** The executor's handle on a job. */
export interface Execution {
  /** The time is up. Returns whether to let the handler wind down before `kill`. */
  abort(): boolean;
  /** Stops the handler, or takes it off the queue, without waiting. Returns its stack. */
  kill(): string | undefined;
  /** What the handler, as it was aborted, said that it was waiting for. */
  explain?(): string | undefined;
}

export interface Executor {
  start(job: Job): Execution;
  /**
   * For a run that was taken over: watches an attempt that the earlier owner began. If the attempt
   * has ended already, `job.end` must be called before this returns.
   */
  adopt?(job: Omit<Job, 'begin'>): Execution;
  /** How many parts of one handler can run at once. */
  readonly width?: number;
  /** Has each host of the handler's parts call its `exit` listeners. Resolves by `limit`. */
  callExitListeners?(step: Step, limit: number): Promise<ExitListenersResult>;
  /** Waits, until `limit`, for what the handlers that have ended are still doing, such as output. */
  awaitQuiet?(limit: number): Promise<unknown>;
}

export interface Observer {
  attemptStart?(step: Step, call: Call): void;
  attemptEnd?(step: Step, result: Result): void;
  /** The handler's one final row, whether it ran or not. */
  handlerEnd?(step: Step, row: HandlerReport): void;
}
