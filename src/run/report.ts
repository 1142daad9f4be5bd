import type { Reason, Step, Where } from '../plan/types.js';
import { describeReason, isTimeout, type ErrorInfo } from './error-info.js';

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
}

export interface Report {
  version: 1;
  status: 'ok' | 'failed' | 'timeout' | 'forced';
  exitCode: number;
  duration: number;
  reason: Reason<ErrorInfo>;
  /** The stack of a main thread that was stuck, where that could be read. */
  stuckAt?: string;
  handlers: HandlerReport[];
}

/** What happened in a run, before anyone judges it. */
export interface Outcome {
  reason: Reason;
  duration: number;
  rows: HandlerReport[];
  /** What cut the run short: a further SIGINT, a `process.exit()`, or a stuck main thread. */
  cutBy?: 'sigint' | 'exit' | 'watchdog';
  stuckAt?: string;
}

export const EXIT_TIMEOUT = 124;
export const EXIT_SIGINT = 130;

/** `ownCode` is what the application wants to exit with; 0 if it has no wish. */
export function buildReport(outcome: Outcome, ownCode: number): Report {
  const { rows, cutBy, stuckAt } = outcome;
  const timedOut = cutBy === 'watchdog' || rows.some(ranOutOfTime);
  const failed = cutBy === 'exit' || rows.some(({ error }) => error);
  const verdict = timedOut ? 'timeout' : failed ? 'failed' : 'ok';
  const codes = { timeout: EXIT_TIMEOUT, failed: 1, ok: 0 };
  // The verdict comes first, for readers that cut the text short.
  return {
    version: 1,
    status: cutBy === 'sigint' || cutBy === 'exit' ? 'forced' : verdict,
    exitCode: cutBy === 'sigint' ? EXIT_SIGINT : ownCode || codes[verdict],
    duration: roundTime(outcome.duration),
    reason: describeReason(outcome.reason),
    ...(stuckAt && { stuckAt }),
    handlers: rows,
  };
}

/** The row of a handler that has not run. */
export function createRow({ name, phase, where }: Step, error?: ErrorInfo): HandlerReport {
  const row: HandlerReport = {
    name,
    phase,
    where,
    status: 'skipped',
    attempts: 0,
    start: 0,
    duration: 0,
  };
  if (error) row.error = error;
  return row;
}

export function ranOutOfTime({ status, error }: HandlerReport): boolean {
  return status === 'timeout' || (status === 'skipped' && isTimeout(error));
}

export function roundTime(ms: number): number {
  return Math.round(ms * 10) / 10;
}
