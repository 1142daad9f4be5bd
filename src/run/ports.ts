// All that the coordinator needs from the world outside.
import type { HandlerReport } from '../plan/report-types.js';
import type { Handler, Reason, Step } from '../plan/types.js';
import type { ErrorInfo } from '../runtime/error-info.js';

export interface Clock {
  /** In ms, on a scale that all threads and child processes share. */
  now(): number;
  /** Calls back at `time`, never before it and never synchronously. Returns the cancellation. */
  at(time: number, callback: () => void): () => void;
}

/** One attempt at a handler, as the handler will see it. */
export interface Call {
  reason: Reason;
  attempt: number;
  deadline: number;
}

export interface Result {
  status: 'ok' | 'failed' | 'timeout' | 'crashed';
  /** Taken where the handler ran, so that a busy main thread cannot make it late. */
  endedAt: number;
  error?: ErrorInfo;
  /** The very value that a function threw. */
  thrown?: unknown;
  stuckAt?: string;
}

export interface Job {
  handler: Handler;
  /** Called when the handler is about to start: its timeout counts from here. */
  begin(): Call;
  end(result: Result): void;
}

export interface Execution {
  /** The time is up. Returns whether to let the handler wind down before `kill`. */
  abort(): boolean;
  /** Stops the handler, or takes it off the queue, without waiting. Returns where it was. */
  kill(): string | undefined;
}

export interface Executor {
  start(job: Job): Execution;
}

export interface Observer {
  phaseStart?(endsAt: number): void;
  attemptStart?(step: Step, call: Call): void;
  /** The attempt has been started or queued, and has given the thread back without ending. */
  attemptYield?(step: Step): void;
  attemptEnd?(step: Step, result: Result): void;
  /** The handler's one final row, whether it ran or not. */
  handlerEnd?(step: Step, row: HandlerReport): void;
}
