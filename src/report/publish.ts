// Putting a report where the options ask for it. The main thread and the watchdog both do.
import type { Report } from '../plan/report-types.js';
import { fs } from '../runtime/builtins.js';
import { describeError } from '../runtime/error-info.js';
import { escapeText } from '../runtime/output.js';
import { formatReport, formatVerdict } from './text.js';

export interface ReportTargets {
  print: 'text' | 'json' | 'trouble' | 'nothing';
  file?: string;
}

/** The file comes first: printing can block, and a supervisor may be about to kill us. */
export function publish(
  report: Report,
  { print, file }: ReportTargets,
  printError: (text: string) => void,
): void {
  try {
    if (file) saveAtomically(file, serialize(report));
  } catch (error) {
    printError(
      `lastrites: the report was not saved: ${escapeText(describeError(error).message)}\n`,
    );
  }
  if (print === 'json') printError(`${JSON.stringify(report)}\n`);
  else if (print === 'text' || (print === 'trouble' && report.status !== 'ok')) {
    printError(formatReport(report));
  }
}

/** Kubernetes keeps only the last 4,096 bytes, so a longer file repeats the verdict at its end. */
function serialize(report: Report): string {
  const text = `${JSON.stringify(report)}\n`;
  if (Buffer.byteLength(text) <= 4096) return text;
  return `${JSON.stringify({ ...report, summary: formatVerdict(report) })}\n`;
}

function saveAtomically(file: string, text: string): void {
  // Renaming over a device or a link, such as /dev/stdout, would replace it.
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
  const { O_WRONLY, O_CREAT, O_TRUNC, O_NONBLOCK } = fs.constants;
  const fd = fs.openSync(file, O_WRONLY | O_CREAT | O_TRUNC | O_NONBLOCK);
  try {
    fs.writeFileSync(fd, text);
  } finally {
    fs.closeSync(fd);
  }
}
