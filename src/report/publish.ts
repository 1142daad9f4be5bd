// Putting a report where the options ask for it. The main thread and the watchdog both do.
import type { Report } from '../plan/report-types.js';
import { fs } from '../runtime/builtins.js';
import { describeError, isInterruption } from '../runtime/error-info.js';
import { tryCall } from '../runtime/errors.js';
import { escapeText, type Fd } from '../runtime/output.js';
import { formatReport, formatVerdict } from './text.js';

export interface ReportTargets {
  /** `errors` is like `trouble`, but a `process.exit()` alone does not count. */
  print: 'text' | 'json' | 'trouble' | 'errors' | 'nothing';
  file?: string;
}

/** The path of an open descriptor. A report is appended to such a file, and does not replace it. */
const DESCRIPTOR = /^\/(dev|proc\/self)\/fd\//;

/** Whether a line of text may go to stderr beside the report. */
export function isText({ print }: ReportTargets): boolean {
  return print !== 'json' && print !== 'nothing';
}

/** The file comes first: printing can block, and a supervisor may be about to kill us. */
export function publish(
  report: Report,
  { print, file }: ReportTargets,
  output: (fd: Fd, text: string) => void,
): void {
  const printError = (text: string): void => output(2, text);
  try {
    const fd = file && findOwnStream(file);
    if (fd) output(fd, serialize(report));
    else if (file) saveAtomically(file, serialize(report));
  } catch (error) {
    printError(
      `lastrites: the report was not saved: ${escapeText(describeError(error).message)}\n`,
    );
  }
  if (print === 'json') printError(`${JSON.stringify(report)}\n`);
  else if (isWorthPrinting(report, print)) printError(formatReport(report, print === 'text'));
}

/**
 * Saves only where the final report can replace this one, so not to a stream, a pipe or a device.
 */
export function saveProvisional(report: Report, file: string): void {
  tryCall(() => {
    const isFile = fs.statSync(file, { throwIfNoEntry: false })?.isFile() !== false;
    if (isFile && !findOwnStream(file) && !DESCRIPTOR.test(file))
      saveAtomically(file, serialize(report));
  });
}

function isWorthPrinting({ status, handlers }: Report, print: ReportTargets['print']): boolean {
  if (print === 'errors' && status === 'forced')
    return handlers.some(({ error }) => error && !isInterruption(error));
  return print === 'text' || (print !== 'nothing' && status !== 'ok');
}

/** Opened by its name, a redirected log would be truncated, and a socket cannot be opened at all. */
function findOwnStream(file: string): Fd | undefined {
  const named = tryCall(() => fs.statSync(file, { throwIfNoEntry: false, bigint: true }));
  const order: Fd[] = /(stderr|\/2)$/.test(file) ? [2, 1] : [1, 2];
  return named?.ino
    ? order.find((fd) => {
        const own = tryCall(() => fs.fstatSync(fd, { bigint: true }));
        return own?.ino === named.ino && own.dev === named.dev;
      })
    : undefined;
}

/** Kubernetes keeps only the last 4,096 bytes, so a longer file repeats the verdict at its end. */
function serialize(report: Report): string {
  const text = `${JSON.stringify(report)}\n`;
  if (Buffer.byteLength(text) <= 4096) return text;
  return `${JSON.stringify({ ...report, summary: formatVerdict(report) })}\n`;
}

function saveAtomically(file: string, text: string): void {
  // Renaming over a device or a link, such as /dev/null, would replace it.
  if (fs.lstatSync(file, { throwIfNoEntry: false })?.isFile() !== false) {
    const temporary = `${file}.${Math.random().toString(36).slice(2)}.tmp`;
    try {
      fs.writeFileSync(temporary, text, { flag: 'wx' });
      return fs.renameSync(temporary, file);
    } catch {
      // A file that is a mount point, as Kubernetes's termination log is, can only be written in place.
      fs.rmSync(temporary, { force: true });
    }
  }
  const { O_WRONLY, O_CREAT, O_TRUNC, O_APPEND, O_NONBLOCK } = fs.constants;
  const start = DESCRIPTOR.test(file) ? O_APPEND : O_TRUNC;
  const fd = fs.openSync(file, O_WRONLY | O_CREAT | start | O_NONBLOCK);
  try {
    fs.writeFileSync(fd, text);
  } finally {
    fs.closeSync(fd);
  }
}
