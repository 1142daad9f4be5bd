import { constants } from 'node:os';
import { formatVerdict } from '../report/text.js';
import { showValue } from '../runtime/errors.js';
import { escapeText } from '../runtime/output.js';
import type { BenchOptions } from './arguments.js';
import type { Sample } from './measure.js';
import type { Summary } from './summary.js';

export interface Complaint {
  text: string;
  /** Whether it makes the command exit 1. */
  isFatal: boolean;
}

/** A cleanup that breaks gets quicker, so a budget has to look at more than the time. */
export function listComplaints(
  { budget, expect, signal, command }: BenchOptions,
  samples: readonly Sample[],
  { latency, requests }: Summary,
): Complaint[] {
  const complaints: Complaint[] = [];
  const complain = (text: string, isFatal = budget !== undefined): void =>
    void complaints.push({ text, isFatal });
  const share = ({ length }: readonly Sample[]): string => `in ${length} of ${samples.length} runs`;

  if (budget !== undefined && latency.p95 > budget)
    complain(`p95 is ${latency.p95} ms, over the budget of ${budget} ms`);
  if (requests) {
    const { answered, lost, statuses } = requests;
    const seen = Object.entries(statuses).map(
      ([status, times]) => `${status === 'none' ? 'no answer' : status} ×${times}`,
    );
    const advice = statuses[415]
      ? 'A 415 asks for another type of body: name it, as in --header "Content-Type: application/json".'
      : 'Check --load and --method.';
    if (!Object.keys(statuses).some((status) => Number(status) < 400))
      complain(`no request got a status under 400 (${seen.join(', ')}). ${advice}`);
    else if (lost > 0)
      complain(`${lost} of ${lost + answered} requests were lost (${seen.join(', ')})`);
  }
  const abandoned = samples.filter(({ isLeftRunning }) => isLeftRunning);
  if (abandoned.length > 0) {
    complain(
      `${share(abandoned)}, ${signal} ended a launcher and left the program running. That launcher is ${escapeText(showValue(command[0]))}. Start node directly.`,
    );
  }
  if (expect === undefined) {
    const reports = samples.filter(({ report }) => report && report.status !== 'ok');
    const first = reports[0]?.report;
    if (first) complain(`${share(reports)}, the report was not ok: ${formatVerdict(first)}`);
    const usual = ['0', signal, String(128 + constants.signals[signal])];
    const failed = samples.filter(({ report, exit }) => !report && !usual.includes(exit));
    if (failed[0])
      complain(
        `${share(failed)}, it ended with ${failed[0].exit}. If that is right, pass --expect.`,
      );
  } else {
    const others = samples.filter(({ exit }) => exit !== expect);
    if (others[0])
      complain(`${share(others)}, it ended with ${others[0].exit}, not ${expect}`, true);
  }
  return complaints;
}
