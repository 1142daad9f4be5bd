import { formatVerdict } from '../report/text.js';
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
  { budget, expect, signal }: BenchOptions,
  samples: readonly Sample[],
  { latency, requests }: Summary,
): Complaint[] {
  const complaints: Complaint[] = [];
  const complain = (text: string, isFatal = budget !== undefined): void =>
    void complaints.push({ text, isFatal });
  const share = ({ length }: readonly Sample[]): string => `in ${length} of ${samples.length} runs`;

  if (budget !== undefined && latency.p95 > budget)
    complain(`p95 is ${latency.p95} ms, over the budget of ${budget} ms`);
  if (requests?.lost)
    complain(`${requests.lost} of ${requests.lost + requests.answered} requests were lost`);
  const abandoned = samples.filter(({ isLeftRunning }) => isLeftRunning);
  if (abandoned.length > 0) {
    complain(
      `${share(abandoned)}, ${signal} ended a launcher and left the program running. Start node directly.`,
    );
  }
  if (expect === undefined) {
    const reports = samples.filter(({ report }) => report && report.status !== 'ok');
    const first = reports[0]?.report;
    if (first) complain(`${share(reports)}, the report was not ok: ${formatVerdict(first)}`);
  } else {
    const others = samples.filter(({ exit }) => exit !== expect);
    if (others[0])
      complain(`${share(others)}, it ended with ${others[0].exit}, not ${expect}`, true);
  }
  return complaints;
}
