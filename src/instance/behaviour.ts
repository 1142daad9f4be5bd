import type { HandlerReport } from '../plan/report-types.js';

/** Where the libraries behind the compatible entry points behave otherwise than `createShutdown`. */
export interface Behaviour {
  /** Attach listeners ahead of the existing ones. */
  goesFirst: boolean;
  /**
   * As `createShutdown` does: print a crash and exit 1 for it, let a late SIGINT force the exit, and
   * run the rest of the plan inside `process.exit()`.
   */
  isNative: boolean;
  /** During the run, call the handlers that are `on` another trigger as that arrives. */
  hearsLaterTriggers: boolean;
  onNonTerminatingFailure?: (rows: HandlerReport[]) => void;
}

export const NATIVE: Behaviour = {
  goesFirst: true,
  isNative: true,
  hearsLaterTriggers: false,
};
