import type { HandlerReport, Report } from '../plan/report-types.js';
import type { Reason, Step } from '../plan/types.js';
import { describeTimeout, isTimeout, type ErrorInfo } from '../runtime/error-info.js';

/** What happened in a run, before anyone judges it. */
export interface Outcome {
  reason: Reason;
  duration: number;
  rows: HandlerReport[];
  /** What cut the run short: a further SIGINT, a `process.exit()`, or a stuck main thread. */
  cutBy?: 'sigint' | 'exit' | 'watchdog';
  stuckAt?: string;
  heardAfter?: number;
  app?: Report['app'];
  linger?: Report['linger'];
  heldBy?: string[];
  /** The deadline cut work that other listeners or functions had started. */
  hasCutWork?: boolean;
  /** The deadline is near, and the run is still going. */
  isProvisional?: boolean;
}

/** The row of a handler that has not run. */
export function createRow(
  { name, phase, where, source, registeredAt }: Step,
  error?: ErrorInfo,
): HandlerReport {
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
  if (registeredAt) row.registeredAt = registeredAt;
  if (source === 'parts') row.parts = { ok: 0, failed: 0, unfinished: 0 };
  return row;
}

/** What a provisional report says of a handler that has not ended. */
export function createOpenRow(row: HandlerReport): HandlerReport {
  const status = row.attempts > 0 ? 'timeout' : 'skipped';
  return { ...row, status, error: describeTimeout('it had not ended when this report was saved') };
}

export function ranOutOfTime({ status, error }: HandlerReport): boolean {
  return status === 'timeout' || (status === 'skipped' && isTimeout(error));
}

export function roundTime(ms: number): number {
  return Math.round(ms * 10) / 10;
}
