import type { HandlerReport } from '../plan/report-types.js';
import type { Cause, Handler } from '../plan/types.js';
import { Run, type RunOptions } from '../run/coordinator.js';
import { clock } from '../runtime/clock.js';

/**
 * Runs non-terminating handlers for one delivery: a run of its own, outside the watchdog's care,
 * after which the process lives on. Resolves with the rows that went wrong.
 */
export async function runNonTerminating(
  handlers: readonly Handler[],
  cause: Cause,
  world: Pick<RunOptions, 'executor' | 'observer' | 'policy'>,
): Promise<HandlerReport[]> {
  const copies = handlers.map(({ step, fn, read }) => ({
    fn,
    step: { ...step, on: undefined },
    read: () => read(cause),
  }));
  const run = new Run(copies, { ...world, clock, reason: cause.reason, startedAt: clock.now() });
  return (await run.start()).rows.filter(({ error }) => error);
}
