// The rows of the handlers that the main thread had begun when it lost the run.
import type { HandlerReport } from '../../src/plan/report-types.js';
import { createRow, roundTime } from '../../src/run/outcome.js';
import { classifyPart } from '../../src/run/parts-task.js';
import type { Result } from '../../src/run/ports.js';
import type { HandlerRecord, JournalReader } from './journal-reader.js';
import { countEarlierAttempts, judgeResult } from './rescue-executor.js';

/** For a handler that cannot go on. `unfinished` is what becomes of it if it has no result. */
export function closeRow(
  record: HandlerRecord,
  journal: JournalReader,
  unfinished: Result,
): HandlerReport {
  const { step, dispatches, parts } = record;
  let result = unfinished;
  for (const [part, dispatch] of dispatches) {
    const ended = judgeResult(
      journal.findResult(dispatch),
      dispatch,
      unfinished.error?.message ?? '',
    );
    if (part === undefined) result = ended;
    else parts.set(part, ended);
  }
  const start = (record.beganAt ?? 0) - (journal.latest.start?.startedAt ?? 0);
  const duration = result.endedAt - (record.beganAt ?? 0);
  const row = {
    ...createRow(step, result.error),
    status: result.status,
    attempts: 1,
    start,
    duration,
  };
  return completeRow(record, journal, row);
}

/** Adds to a row from the watchdog's run what had happened to its handler before. */
export function completeRow(
  record: HandlerRecord,
  journal: JournalReader,
  row: HandlerReport,
): HandlerReport {
  if (record.beganAt === undefined) return row;
  const start = record.beganAt - (journal.latest.start?.startedAt ?? 0);
  const whole: HandlerReport = {
    ...row,
    status: row.status === 'skipped' ? 'timeout' : row.status,
    attempts: Math.max(row.attempts, 1) + countEarlierAttempts(record),
    start: roundTime(start),
    duration: roundTime(Math.max(0, row.start + row.duration - start)),
  };
  for (const part of record.parts.values()) {
    if (whole.parts) whole.parts[classifyPart(part)]++;
    if (whole.status === 'ok' && part.error)
      Object.assign(whole, { status: part.status, error: part.error });
  }
  return whole;
}
