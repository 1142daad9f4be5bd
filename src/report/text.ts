import type { HandlerReport, Report } from '../plan/report-types.js';
import type { Reason } from '../plan/types.js';
import type { ErrorInfo } from '../runtime/error-info.js';
import { escapeText } from '../runtime/output.js';

/** Beyond this many rows, those that went well are counted and not listed. */
const MAX_ROWS = 40;
/** A signal that waited for the main thread for less than this is not worth a line. */
const NOTABLE_WAIT_MS = 100;

/** Unless it `isFull`, what held the event loop is named only where that may explain a timeout. */
export function formatReport(report: Report, isFull = false): string {
  const { handlers, stuckAt, heardAfter = 0, app, linger, heldBy } = report;
  const rows = handlers.length > MAX_ROWS ? handlers.filter(({ error }) => error) : handlers;
  const lines = [`lastrites: ${formatVerdict(report)}`];
  if (heardAfter >= NOTABLE_WAIT_MS)
    lines.push(`  the signal waited ${Math.round(heardAfter)} ms for the main thread`);
  if (app) {
    const took = app.status === 'ok' ? 'took' : 'had not ended after';
    lines.push(`  the application's own shutdown ${took} ${Math.round(app.duration)} ms`);
  }
  for (const line of formatRows(rows)) lines.push(line);
  if (rows.length < handlers.length) {
    lines.push(`  and ${handlers.length - rows.length} more without an error`);
  }
  if (linger) {
    const end = linger.status === 'ok' ? '' : ', which had not finished';
    lines.push(`  waited ${Math.round(linger.duration)} ms for other listeners${end}`);
  }
  const waits = [app, linger, ...handlers.filter(({ where }) => where === 'main')];
  if (heldBy && (isFull || waits.some((wait) => wait?.status === 'timeout')))
    lines.push(`  the event loop was held by ${escapeText(heldBy.join(', '))}`);
  if (stuckAt) {
    const frames = stuckAt.split('\n').slice(0, 5).map(shortenFrame);
    lines.push(`  the main thread was stuck ${frames.join('\n    ')}`);
  }
  return `${lines.join('\n')}\n`;
}

export function formatVerdict(report: Report): string {
  const { reason, status, app, handlers, exitCode, duration } = report;
  const words = { timeout: 'timed out', failed: 'failed', crashed: 'crashed', skipped: 'skipped' };
  const total = `${handlers.length} handler${handlers.length === 1 ? '' : 's'}`;
  const counts = Object.entries(words)
    .map(([key, word]) => ({ word, count: handlers.filter((row) => row.status === key).length }))
    .filter(({ count }) => count > 0)
    .map(({ word, count }, index) => `${count}${index ? '' : ` of ${total}`} ${word}`);
  return [
    nameReason(reason),
    ...(status === 'forced' ? ['forced'] : []),
    ...(app?.status === 'timeout' ? ['the application timed out'] : []),
    ...(counts.length > 0 ? counts : [`${total} ok`]),
    `exit ${exitCode} after ${duration < 1000 ? `${Math.round(duration)} ms` : `${(duration / 1000).toFixed(1)} s`}`,
  ].join(', ');
}

export function formatFailures(rows: readonly HandlerReport[]): string {
  return `lastrites: a non-terminating handler went wrong\n${formatRows(rows).join('\n')}\n`;
}

function formatRows(rows: readonly HandlerReport[]): string[] {
  const widest = (cell: (row: HandlerReport) => string): number =>
    rows.reduce((width, row) => Math.max(width, cell(row).length), 0);
  const nameWidth = Math.min(
    40,
    widest((row) => escapeText(row.name)),
  );
  const phaseWidth = widest((row) => String(row.phase));
  return rows.map((row) =>
    [
      `  ${row.status.padEnd(7)}`,
      escapeText(row.name).padEnd(nameWidth),
      `phase ${String(row.phase).padEnd(phaseWidth)}`,
      (row.attempts > 0 ? `${Math.round(row.duration)} ms` : '').padStart(8),
      formatDetail(row),
    ]
      .join('  ')
      .trimEnd(),
  );
}

function formatDetail({ attempts, error, stuckAt, parts, registeredAt }: HandlerReport): string {
  const frame = stuckAt?.split('\n')[0];
  // The stuck frame replaces the message's "did not finish". The explanation after its "; " is
  // kept.
  const detail = frame
    ? `stuck ${shortenFrame(frame)}${escapeText(/; .*/s.exec(error?.message ?? '')?.[0] ?? '')}`
    : error && formatError(error);
  const notes = [
    parts && attempts > 0 && formatParts(parts),
    attempts > 1 && `${attempts} attempts`,
  ].filter(Boolean);
  const origin = registeredAt && `(registered ${shortenFrame(`at ${registeredAt}`)})`;
  return [notes.length > 0 && `(${notes.join(', ')})`, detail, origin].filter(Boolean).join(' ');
}

/** Such as `50 parts`, `7 of 10 parts, 1 failed, 2 unfinished`, or `7 parts done, more not read`. */
export function formatParts(parts: NonNullable<HandlerReport['parts']>): string {
  const { ok, failed, unfinished, more } = parts;
  const total = ok + failed + unfinished;
  const count = (number: number): string => `${number} part${number === 1 ? '' : 's'}`;
  return [
    more ? `${count(ok)} done` : `${ok < total ? `${ok} of ` : ''}${count(total)}`,
    ...(failed > 0 ? [`${failed} failed`] : []),
    ...(unfinished > 0 ? [`${unfinished} unfinished`] : []),
    ...(more ? ['more not read'] : []),
  ].join(', ');
}

function formatError({ name, code, message, cause, stack }: ErrorInfo): string {
  if (String(code).startsWith('ERR_LASTRITES_')) return escapeText(message);
  const frame = stack?.split('\n').find((line) => /^\s+at (?!.*node:).*:\d+/.test(line));
  return (
    escapeText(`${name}${code === undefined ? '' : ` [${code}]`}: ${message}`) +
    (frame ? ` ${shortenFrame(frame.trim())}` : '') +
    (cause ? `; caused by ${formatError(cause)}` : '')
  );
}

/** `at flush (lib/flush.js:1:2)` without the directories. */
export function shortenFrame(frame: string): string {
  return escapeText(frame.replace(frame.endsWith(')') ? /(?<=\().*[\\/]/ : /(?<=^at ).*[\\/]/, ''));
}

function nameReason(reason: Reason<ErrorInfo>): string {
  if (reason.type === 'signal') return reason.signal;
  return reason.type === 'event' ? escapeText(reason.event) : reason.type;
}
