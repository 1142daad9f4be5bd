// What the exit waits for depends on who started the work: another listener, or a function handler.
import { HookType } from '../runtime/resource-names.js';
import type { Closing } from './closings.js';
import type { Tracked } from './resources.js';

export interface WorkRules {
  /** Whether the promises that the followed code makes directly are work. */
  awaitsPromises: boolean;
  /** Whether to follow an async resource of this type, and what its callback starts. */
  follows(type: string): boolean;
  /** Whether a resource that is followed is itself work. */
  awaitsResource(tracked: Tracked): boolean;
  awaitsClosing(closing: Closing): boolean;
  /** What is no longer waited for once its owner has been excused. */
  excuses: 'promises' | 'everything';
  /** Whether to wait a moment after a callback's turn, before concluding that no work is left. */
  waitsAfterTurn: boolean;
  /** Whether resources set `hasStarted` and `hasUsedLoop`, which decide on `beforeExit`. */
  notesLoopUse: boolean;
}

/**
 * The work of a listener is the promises that its own code makes directly, what it closes, and all
 * the referenced timers, handles and requests that descend from its call. A listener that calls
 * `shutdown.exit()` is excused its promises, since the promise of `exit()` never settles.
 */
const listeners: WorkRules = {
  awaitsPromises: true,
  follows: () => true,
  awaitsResource: () => true,
  awaitsClosing: () => true,
  excuses: 'promises',
  waitsAfterTurn: false,
  notesLoopUse: true,
};

/**
 * The work of a function handler is only its file requests, its zlib and crypto jobs, the streams
 * that it ends and the children that it kills. A function that returns a promise is excused all of
 * these, since the run has waited for that promise.
 */
const functions: WorkRules = {
  awaitsPromises: false,
  follows: (type) => !HookType.timer.test(type),
  // A tick or an immediate may be about to start a request.
  awaitsResource: (tracked) => tracked.holdsData !== undefined || tracked.isDeferral === true,
  awaitsClosing: ({ kind }) => kind !== 'server',
  excuses: 'everything',
  // So may the microtasks that a callback has queued.
  waitsAfterTurn: true,
  notesLoopUse: false,
};

export const WORK_RULES = { listeners, functions };
