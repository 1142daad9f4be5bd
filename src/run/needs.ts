import type { HandlerReport, HandlerStatus } from '../plan/report-types.js';
import type { Step } from '../plan/types.js';
import type { ErrorInfo } from '../runtime/error-info.js';
import { showValue } from '../runtime/errors.js';

/** A handler's final row, `'open'` until it has one, or `undefined` if it is no part of the run. */
export type Ending = HandlerReport | 'open' | undefined;

/** Whether a handler may start, has to wait, or is to be skipped, with an error or without. */
export interface Verdict {
  action: 'start' | 'wait' | 'skip';
  error?: ErrorInfo;
}

const WORDS: Partial<Record<HandlerStatus, string>> = {
  timeout: 'timed out',
  skipped: 'was skipped',
};

/** What a handler's `needs` say of it, given how those handlers have ended. */
export function judgeNeeds({ needIds = [] }: Step, findEnding: (id: number) => Ending): Verdict {
  const endings = needIds.map(findEnding);
  const rows = endings.filter((ending) => typeof ending === 'object');
  const unmet = rows.filter(({ error }) => error);
  if (unmet.length > 0) return { action: 'skip', error: describeUnmet(unmet) };
  if (endings.includes('open')) return { action: 'wait' };
  const okCount = rows.filter(({ status }) => status === 'ok').length;
  return { action: okCount === needIds.length ? 'start' : 'skip' };
}

function describeUnmet(rows: readonly HandlerReport[]): ErrorInfo {
  const needs = rows.map(
    ({ name, status }) => `${showValue(name)}, which ${WORDS[status] ?? status}`,
  );
  const message = `it needs ${needs.join(', and ')}`;
  return { name: 'Error', message, code: 'ERR_LASTRITES_UNMET_NEED' };
}
