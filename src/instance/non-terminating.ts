import type { Executors } from '../executors/executors.js';
import type { IterableParts } from '../plan/payload/parts.js';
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
  world: Pick<RunOptions, 'observer' | 'schedule'> & { executor: Executors },
): Promise<HandlerReport[]> {
  const copies = handlers.map(({ step, fn, read, parts }) => ({
    fn,
    parts: (parts as IterableParts | undefined)?.restart(),
    step: { ...step, on: undefined, terminate: false },
    read: () => read(cause),
  }));
  const run = new Run(copies, { ...world, clock, reason: cause.reason, startedAt: clock.now() });
  const { rows } = await run.start();
  for (const { step } of copies) world.executor.forget(step);
  return rows.filter(({ error }) => error);
}
