// What the two adapters that own the process have in common.
import type { Instance } from '../instance/instance.js';
import { createHandler, type HandlerOptions } from '../plan/handler.js';
import { resolveOptions, type Settings } from '../plan/options.js';
import type { Report } from '../plan/report-types.js';
import type { Cause, Schedule } from '../plan/types.js';

export interface AdapterOptions {
  /** Not copied, so the adapter can change it later. */
  schedule: Schedule;
  linger: number;
  exitCode: (report: Report) => number;
}

export function createSettings({ schedule, linger, exitCode }: AdapterOptions): Settings {
  return {
    ...resolveOptions({ triggers: [], linger }, process.env.LASTRITES_REPORT),
    schedule,
    maxThreads: schedule.order === 'serial' ? 1 : undefined,
    // Both libraries let a handler that calls process.exit() choose the code.
    exitCode: (report: Report) =>
      (report.status === 'forced' ? Number(process.exitCode) : exitCode(report)) & 255,
  };
}

/** Registers a function or a module that is called with the trigger's argument. */
export function addHandler(
  instance: Instance,
  target: unknown,
  options: HandlerOptions,
): () => void {
  const { step, fn } = createHandler(target, options, 'data');
  return instance.add(
    {
      fn,
      step: { ...step, source: 'live' },
      read: (delivery = instance.cause) => ({ data: getArgument(delivery), transfer: [] }),
    },
    false,
  );
}

/** The event's first argument, or its name if it has none. Another instance's `exit()` gives 0. */
export function getArgument(cause: Cause | undefined): unknown {
  return cause?.argument ?? cause?.trigger ?? 0;
}
