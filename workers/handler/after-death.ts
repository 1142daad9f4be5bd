// The child's side of `afterDeath`. src/executors/after-death.ts is the parent's.
import {
  AFTER_DEATH_VARIABLE,
  GuardCell,
  type HostRequest,
  type RunRequest,
  type StandbyRequest,
} from '../../src/executors/protocol.js';
import { clock } from '../../src/runtime/clock.js';

/** What this child does if its parent dies, and for how long its guard lets it. */
export class DeathPlan {
  readonly #cells: Int32Array;
  #standby: StandbyRequest | undefined;

  /** A cell tells the guard how long this child outlives its parent. */
  constructor(cells: Int32Array) {
    this.#cells = cells;
    this.#outliveParentBy(Number(process.env[AFTER_DEATH_VARIABLE] ?? 0));
    delete process.env[AFTER_DEATH_VARIABLE];
  }

  standBy(request: StandbyRequest): void {
    this.#standby = request;
  }

  /** The parent has sent a handler to run, so nothing is to be run a second time. */
  noteRun({ afterDeathMs = 0 }: RunRequest): void {
    this.#standby = undefined;
    this.#outliveParentBy(afterDeathMs);
  }

  /** What to run now that the parent is gone, if anything. */
  createRequest(): HostRequest | undefined {
    if (!this.#standby) return undefined;
    const { run, env } = this.#standby;
    return { ...run, env, deadline: clock.now() + (run.afterDeathMs ?? 0) };
  }

  #outliveParentBy(ms: number): void {
    Atomics.store(this.#cells, GuardCell.afterDeathMs, Math.min(Math.ceil(ms), 2 ** 31 - 1));
  }
}
