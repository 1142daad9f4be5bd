// The report as users see and store it. It is in this folder because the options use these types.
import type { ErrorInfo } from '../runtime/error-info.js';
import type { Reason, Where } from './types.js';

export type HandlerStatus = 'ok' | 'failed' | 'timeout' | 'crashed' | 'skipped';

export interface HandlerReport {
  name: string;
  phase: number;
  where: Where;
  status: HandlerStatus;
  attempts: number;
  /** In ms from the trigger. */
  start: number;
  /** In ms, from the start of the first attempt to the end of the last. */
  duration: number;
  error?: ErrorInfo;
  /** The stack of a module that timed out, where that could be read. */
  stuckAt?: string;
  /** For a handler with `parts`. `more` is set if the source had not ended, so there is no total. */
  parts?: { ok: number; failed: number; unfinished: number; more?: true };
  /** For a function without a name: the place of its `register()` call. */
  registeredAt?: string;
}

export interface Report {
  version: 1;
  status: 'ok' | 'failed' | 'timeout' | 'forced';
  exitCode: number;
  /** Only in `reportFile`: how things stood near the deadline. The final report replaces it. */
  provisional?: true;
  duration: number;
  reason: Reason<ErrorInfo>;
  /** The stack of a main thread that was stuck, where that could be read. */
  stuckAt?: string;
  /** In ms, from a signal's arrival until the main thread, or a rescue, took it up. */
  heardAfter?: number;
  /** Under `afterApp`: the application's own shutdown, which went before the handlers. */
  app?: { duration: number; status: 'ok' | 'timeout' };
  /** The wait, after the last handler, for work that other listeners or functions started. */
  linger?: { duration: number; status: 'ok' | 'timeout' };
  /** What held the event loop when the run, or a wait for others, ended. */
  heldBy?: string[];
  handlers: HandlerReport[];
}
