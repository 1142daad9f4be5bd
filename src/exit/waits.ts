import type { Executors } from '../executors/executors.js';
import { clock, nextTurn, pollUntil, settleBy } from '../runtime/clock.js';
import { HAS_EXECVE } from '../runtime/execve.js';
import { drainOutput } from '../runtime/stdio.js';
import { Risk } from '../runtime/shared-state.js';
import { hasPendingIo } from '../runtime/pending-io.js';
import { DEFAULT_TIMEOUT, JOIN_MS, SHORT_WAIT_MS } from '../timing.js';
import { watchWriteBacklog } from '../waiting/write-backlog.js';

/** After a forced exit, all waits together get this long. */
const FORCED_WAIT_MS = 100;
const LONG_JOIN_MS = 10 * JOIN_MS;

/** The waits between the last handler and the exit, each with a limit. */
export class ExitWaits {
  readonly #getDeadline: () => number;
  readonly #forcedLimit: Promise<void>;
  #reachForcedLimit!: () => void;

  constructor(getDeadline = (): number => Infinity) {
    this.#getDeadline = getDeadline;
    this.#forcedLimit = new Promise((resolve) => (this.#reachForcedLimit = resolve));
  }

  hurry(): void {
    clock.at(clock.now() + FORCED_WAIT_MS, this.#reachForcedLimit);
  }

  /** Waits for `work`, if there is any, but not beyond the deadline. */
  async wait(work: Promise<unknown> | undefined, most = Infinity): Promise<void> {
    if (!work) return;
    const [now, deadline] = [clock.now(), this.#getDeadline()];
    // With no deadline, a stalled reader still must not hold the process for ever.
    const left = deadline === Infinity ? DEFAULT_TIMEOUT : deadline - now;
    const limit = now + Math.min(most, Math.max(left, SHORT_WAIT_MS));
    await settleBy(limit, Promise.race([work, this.#forcedLimit]));
  }

  /** Stops the handlers' threads and processes. One that does not obey is abandoned. */
  stop(executors: Executors): Promise<void> {
    return this.wait(executors.stop(), getJoinWait(executors.isModuleRunning));
  }

  /**
   * Lets output and pending file requests complete. Resolves with whether a stream was still behind
   * with its writes to a file after that.
   */
  async flush(): Promise<boolean> {
    // Warnings, and rejections that a handler left unhandled, surface in this turn.
    await nextTurn();
    await this.wait(drainOutput());
    if (!hasPendingIo('pool')) return false;
    const stopWatching = watchWriteBacklog();
    await this.#poll(() => !hasPendingIo('pool'), getJoinWait(true));
    return stopWatching();
  }

  async #poll(isDone: () => boolean, most: number): Promise<void> {
    let isWanted = true;
    await this.wait(
      pollUntil(Infinity, () => !isWanted || isDone()),
      most,
    );
    isWanted = false;
  }
}

export function assessRisk(executors: Executors, scope: 'pool' | 'poolAfterLoop'): Risk {
  if (executors.hasUnjoinedThread || hasPendingIo(scope)) return Risk.seen;
  return executors.hasAbandonedFunction ? Risk.suspected : Risk.none;
}

/**
 * How long to wait for a thread to stop. With `execve`, leaving without the thread costs nothing.
 * Otherwise it can cost the exit code, so an idle thread, which may only be short of CPU time, gets
 * longer. So does every thread of PID 1, which can only abort.
 */
function getJoinWait(isAtWork: boolean): number {
  return HAS_EXECVE || (isAtWork && process.pid !== 1) ? JOIN_MS : LONG_JOIN_MS;
}
