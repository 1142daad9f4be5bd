import type { Executors } from '../executors/executors.js';
import { DEFAULT_TIMEOUT } from '../plan/options.js';
import { timers } from '../runtime/builtins.js';
import { clock, settleBy, sleepUntil } from '../runtime/clock.js';
import { keepsExitCode } from '../runtime/execve.js';
import { drainOutput } from '../runtime/output.js';
import { Risk } from '../runtime/shared-state.js';
import { hasPoolWork } from '../runtime/thread-pool.js';

/** Even past the deadline, each wait gets this long. */
const LEAST_WAIT = 40;
/** After a forced exit, all waits together get this long. */
const HURRIED_WAIT = 100;
/** For a thread or a file request. PID 1 on Node 20 has only `abort` left, so it waits longer. */
const PATIENCE = process.pid === 1 && !keepsExitCode ? 1000 : 100;

/** The waits between the last handler and the exit, each with a limit. */
export class ExitWaits {
  readonly deadline: number;
  readonly #hurried: Promise<void>;
  #hurry!: () => void;

  constructor(deadline: number) {
    this.deadline = deadline;
    this.#hurried = new Promise((resolve) => (this.#hurry = resolve));
  }

  hurry(): void {
    clock.at(clock.now() + HURRIED_WAIT, this.#hurry);
  }

  /** Waits for `work`, if there is any, but not beyond the deadline. */
  async wait(work: Promise<unknown> | undefined, patience = Infinity): Promise<void> {
    if (!work) return;
    const now = clock.now();
    // With no deadline, a stalled reader still must not hold the process for ever.
    const left = this.deadline === Infinity ? DEFAULT_TIMEOUT : this.deadline - now;
    const limit = now + Math.min(patience, Math.max(left, LEAST_WAIT));
    await settleBy(limit, Promise.race([work, this.#hurried]));
  }

  /** Stops the handlers' threads and processes. One that does not obey is abandoned. */
  stop(executors: Executors): Promise<void> {
    return this.wait(executors.stop(), PATIENCE);
  }

  /** Lets output, and file requests that are merely under way, complete. */
  async flush(): Promise<void> {
    // Warnings, and rejections that a handler left unhandled, surface in this turn.
    await new Promise((resolve) => timers.setImmediate(resolve));
    await this.wait(drainOutput());
    if (!hasPoolWork()) return;
    let isWanted = true;
    const poll = async (): Promise<void> => {
      do await sleepUntil(clock.now() + 1);
      while (isWanted && hasPoolWork());
    };
    await this.wait(poll(), PATIENCE);
    isWanted = false;
  }
}

export function assessRisk(executors: Executors): Risk {
  if (executors.hasBusyThread || hasPoolWork()) return Risk.seen;
  return executors.hasAbandonedFunction ? Risk.suspected : Risk.none;
}
