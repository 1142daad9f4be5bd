import { describeReason } from '../plan/reason.js';
import type { Report } from '../plan/report-types.js';
import { ranOutOfTime, roundTime, type Outcome } from '../run/outcome.js';
import { EXIT_SIGINT, EXIT_TIMEOUT } from '../runtime/shared-state.js';

/** `ownCode` is what the application wants to exit with; 0 if it has no wish. */
export function buildReport(outcome: Outcome, ownCode: number): Report {
  const { rows, cutBy, stuckAt, heardAfter, app, linger, hasCutWork, heldBy = [] } = outcome;
  const isCutOff = cutBy === 'watchdog' || hasCutWork || outcome.isProvisional;
  const timedOut = isCutOff || app?.status === 'timeout' || rows.some(ranOutOfTime);
  const failed = cutBy === 'exit' || rows.some(({ error }) => error);
  const verdict = timedOut ? 'timeout' : failed ? 'failed' : 'ok';
  const codes = { timeout: EXIT_TIMEOUT, failed: 1, ok: 0 };
  // The verdict comes first, for readers that cut the text short.
  return {
    version: 1,
    status: cutBy === 'sigint' || cutBy === 'exit' ? 'forced' : verdict,
    exitCode: cutBy === 'sigint' ? EXIT_SIGINT : ownCode || codes[verdict],
    ...(outcome.isProvisional && { provisional: true }),
    duration: roundTime(outcome.duration),
    reason: describeReason(outcome.reason),
    ...(stuckAt && { stuckAt }),
    ...(heardAfter !== undefined && { heardAfter: roundTime(heardAfter) }),
    ...(app && { app }),
    ...(linger && { linger }),
    ...(heldBy.length > 0 && { heldBy }),
    handlers: rows,
  };
}
