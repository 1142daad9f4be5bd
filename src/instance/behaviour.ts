import type { HandlerReport } from '../plan/report-types.js';

/** Where the libraries behind the compatible entry points behave otherwise than `createShutdown`. */
export interface Behaviour {
  /** Attach listeners ahead of the existing ones. */
  goesFirst: boolean;
  /** Print a crash, and exit 1 for it. */
  ownsCrashes: boolean;
  /** Let a late SIGINT force the exit. */
  forcesOnSigint: boolean;
  /** Run the rest of the plan inside `process.exit()`. Otherwise that call just ends the process. */
  finishesOnExit: boolean;
  /** During the run, call the handlers that are `on` another trigger as that arrives. */
  hearsLaterTriggers: boolean;
  onNonTerminatingFailure?: (rows: HandlerReport[]) => void;
}

export const NATIVE: Behaviour = {
  goesFirst: true,
  ownsCrashes: true,
  forcesOnSigint: true,
  finishesOnExit: true,
  hearsLaterTriggers: false,
};
