import type { HandlerReport } from '../plan/report-types.js';
import type { Payload, Step } from '../plan/types.js';
import type { Call } from '../run/ports.js';
import { DEFAULT_TIMEOUT } from '../timing.js';
import type { Standby } from './child.js';
import { copyEnv } from './host-environment.js';
import { Pool, type PoolOptions } from './pool.js';
import type { StandbyChild, StandbyRequest } from './protocol.js';
import type { Runner } from './runner.js';

const DEATH: Call = { reason: { type: 'event', event: 'death' }, attempt: 1, deadline: Infinity };

export interface AfterDeathOptions extends Omit<PoolOptions, 'createRunner'> {
  createChild: (env: NodeJS.ProcessEnv, standby?: Standby) => Runner;
  /** Told when the child that stands by has started, or without `child`, has ended. */
  onStandby: (child?: StandbyChild) => void;
}

/**
 * One handler with `afterDeath`, and the child that stands by for it. In an ordinary run that child
 * is sent the handler like any other. If this process dies first, the child runs the handler by
 * itself: workers/handler/after-death.ts is that side.
 */
export class AfterDeath {
  /** Holds the handler's child, and no other. */
  readonly pool: Pool;
  child: StandbyChild | undefined;
  /** What the child is to run at our death. It is dropped once the handler has begun or is cancelled. */
  #standby: StandbyRequest | undefined;

  constructor(step: Step, payload: Payload, options: AfterDeathOptions) {
    const env = { NODE_OPTIONS: copyEnv().NODE_OPTIONS ?? null };
    this.#standby = { type: 'standby', run: options.createRequest(step, DEATH, payload), env };
    const note = (child?: StandbyChild): void => options.onStandby((this.child = child));
    this.pool = new Pool({
      ...options,
      createRunner: (childEnv) => {
        const request = this.#standby;
        let latest: StandbyChild | undefined;
        const onSpawn = (spawned?: StandbyChild): void => note((latest = spawned));
        const child = options.createChild(childEnv, request && { request, onSpawn });
        void child.gone.then(() => latest && this.child === latest && note());
        return child;
      },
      onDispatch: (...args) => {
        options.onDispatch(...args);
        this.#standby = undefined;
      },
    });
    this.pool.expect(step);
    this.pool.warm();
  }

  get isStandingBy(): boolean {
    return this.#standby !== undefined;
  }

  /** Kills the child at once, since this process may die in the very next instant. */
  cancel(): void {
    this.#standby = undefined;
    this.pool.stop();
  }
}

/** A handler that the run had no time for is left to its child, once this process is gone. */
export function isLeftForDeath({ afterDeath }: Step, { attempts, error }: HandlerReport): boolean {
  return afterDeath === true && attempts === 0 && error !== undefined;
}

/** How long a child goes on with the handler once its parent is gone. It is never for ever. */
export function findTimeAfterDeath(step: Step, runTimeout: number): number | undefined {
  if (!step.afterDeath) return undefined;
  return [step.timeout, runTimeout].find(Number.isFinite) ?? DEFAULT_TIMEOUT;
}
