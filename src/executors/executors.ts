import type { ResourceLimits } from 'node:worker_threads';
import { DEFAULT_TIMEOUT } from '../plan/options.js';
import { describeReason } from '../plan/reason.js';
import type { ModuleRef, Step, Where } from '../plan/types.js';
import type { Call, Execution, Executor, Job, Result } from '../run/ports.js';
import { os } from '../runtime/builtins.js';
import { describeError } from '../runtime/error-info.js';
import { checkDescriptors, hasWorkingDirectory } from '../runtime/files.js';
import { Child } from './child.js';
import { copyEnv } from './host-environment.js';
import { MainThread } from './main-thread.js';
import { Pool, type PoolOptions } from './pool.js';
import type { RunRequest, StandbyRequest } from './protocol.js';
import { createRefusedRunner, type Runner, type RunnerOptions } from './runner.js';
import { Thread } from './thread.js';

export interface ExecutorsOptions extends Pick<
  PoolOptions,
  'maxRunners' | 'onLoadFailure' | 'onIdleDeath'
> {
  /** The run's timeout, which also sets how long a module may take to load. */
  timeout: number;
  getFlags: RunnerOptions['getFlags'];
  resourceLimits?: ResourceLimits;
  write: RunnerOptions['write'];
}

/** What a watchdog has to know of the runners. */
export interface RunnerObserver {
  dispatch(step: Step, call: Call, runner: Runner): void;
  /** The child that stands by for an `afterDeath` handler has started, or without `pid`, ended. */
  standby(step: Step, pid?: number): void;
}

const MIN_LOAD_MS = 5000;
const MAX_LOAD_MS = 60_000;

/** Sends each handler to the place where it runs. */
export class Executors implements Executor {
  observer: RunnerObserver | undefined;
  /** The variables as they were at the trigger. Before it, they are read as a handler starts. */
  env: NodeJS.ProcessEnv | undefined;
  readonly #main = new MainThread();
  /** One for threads, one for children, and one for each handler whose child stands by. */
  readonly #pools = new Map<Where | Step, Pool>();
  /** The `afterDeath` handlers that have not begun, and what their children are to run. */
  readonly #standby = new Map<Step, StandbyRequest>();
  readonly #options: ExecutorsOptions;
  #isWarm = false;
  #isBalanceDue = false;

  constructor(options: ExecutorsOptions) {
    this.#options = options;
  }

  get width(): number {
    return Math.min(os.availableParallelism(), this.#options.maxRunners ?? Infinity);
  }

  get hasModules(): boolean {
    return this.#pools.size > 0;
  }

  /** Whether a function that timed out has yet to return. */
  get hasAbandonedFunction(): boolean {
    return this.#main.abandoned > 0;
  }

  /** Whether a thread is running a handler, or has not obeyed its termination. */
  get hasBusyThread(): boolean {
    const pool = this.#pools.get('thread');
    return !!pool && (pool.stopping.size > 0 || [...pool.slots].some(({ job }) => job));
  }

  /** The same by the threads' own word, for when the event loop cannot see them end. */
  get hasThreadAtWork(): boolean {
    const { stopping = [], slots = [] } = this.#pools.get('thread') ?? {};
    return [...stopping, ...[...slots].map(({ runner }) => runner)].some(
      ({ isAtWork }) => isAtWork,
    );
  }

  start(job: Job): Execution {
    const { step } = job.handler;
    return (step.where === 'main' ? this.#main : this.#poolFor(step)).start(job);
  }

  finishParts(step: Step): Promise<Result | undefined> | undefined {
    return this.#poolFor(step).finishParts(step);
  }

  expect(step: Step): void {
    if (step.where === 'main') return;
    this.#poolFor(step).expect(step);
    this.#balanceSoon();
  }

  /** In place of `expect`: starts a child that runs the handler if this process dies first. */
  standBy(step: Step, data: unknown): void {
    const call: Call = {
      reason: { type: 'event', event: 'death' },
      attempt: 1,
      deadline: Infinity,
    };
    const env = { NODE_OPTIONS: copyEnv().NODE_OPTIONS ?? null };
    this.#standby.set(step, { type: 'standby', run: this.#createRequest(step, call, data), env });
    const pool = this.#createPool(step);
    pool.expect(step);
    pool.warm();
  }

  /** The handler will not be run, or not again. A child that stands by for it is killed. */
  forget(step: Step): void {
    if (step.where === 'main') return;
    this.#standby.delete(step);
    this.#poolFor(step).forget(step);
    // At once, since this process may die in the very next instant.
    if (step.afterDeath) this.#pools.get(step)?.stop();
    this.#balanceSoon();
  }

  /** From now on, has threads and processes ready for what is expected. */
  warm(): void {
    this.#isWarm = true;
    for (const pool of this.#pools.values()) pool.warm();
  }

  async ready(): Promise<void> {
    await Promise.all([...this.#pools.values()].map((pool) => pool.ready()));
  }

  /**
   * Kills every thread and process at once, but those that stand by or are at work for the `spared`
   * handlers. The promise is for when all are gone, if ever.
   */
  stop(spared?: readonly number[]): Promise<unknown> | undefined {
    this.#isWarm = false;
    const stopping = [...this.#pools].flatMap(([key, pool]) => {
      if (!this.#standby.has(key as Step)) pool.stop(spared);
      return [...pool.stopping];
    });
    return stopping.length > 0 ? Promise.all(stopping.map(({ gone }) => gone)) : undefined;
  }

  /** Passes on what handlers have printed, without a turn of the event loop. */
  flush(): void {
    for (const runner of this.#listRunners()) runner.flush?.();
  }

  writeDirectly(): void {
    for (const runner of this.#listRunners()) runner.writeDirectly?.();
  }

  #listRunners(): Runner[] {
    return [...this.#pools.values()].flatMap(({ slots }) => [...slots].map(({ runner }) => runner));
  }

  /** After the current batch of registrations, so that a loop of them is weighed once. */
  #balanceSoon(): void {
    if (this.#isBalanceDue) return;
    this.#isBalanceDue = true;
    void Promise.resolve().then(() => {
      this.#isBalanceDue = false;
      for (const [key, pool] of this.#pools) {
        pool.balance();
        const isOver = typeof key !== 'string' && !this.#standby.has(key) && pool.isEmpty;
        if (isOver) this.#pools.delete(key);
      }
    });
  }

  #poolFor(step: Step): Pool {
    return this.#pools.get(step) ?? this.#pools.get(step.where) ?? this.#createPool(step.where);
  }

  #createPool(key: Where | Step): Pool {
    const options = this.#options;
    const getEnv = (): NodeJS.ProcessEnv => this.env ?? copyEnv();
    const pool = new Pool({
      ...options,
      getEnv,
      width: this.width,
      loadTimeout: Math.min(Math.max(options.timeout, MIN_LOAD_MS), MAX_LOAD_MS),
      createRunner: (env) => this.#createRunner(key, env),
      createRequest: (step, call, data) => this.#createRequest(step, call, data),
      onDispatch: (step, call, runner) => {
        this.observer?.dispatch(step, call, runner);
        this.#standby.delete(step);
      },
    });
    this.#pools.set(key, pool);
    if (this.#isWarm) pool.warm();
    return pool;
  }

  #createRunner(key: Where | Step, env: NodeJS.ProcessEnv): Runner {
    try {
      checkDescriptors();
      if (key === 'thread' && hasWorkingDirectory()) return Thread.start(this.#options, env);
      const standby = this.#standby.get(key as Step);
      const child = new Child(this.#options, env, standby);
      if (standby) {
        this.observer?.standby(key as Step, child.pid);
        void child.gone.then(() => this.observer?.standby(key as Step));
      }
      return child;
    } catch (error) {
      return createRefusedRunner(describeError(error));
    }
  }

  #createRequest(step: Step, { reason, ...call }: Call, data: unknown): RunRequest {
    const { id, module, signature, afterDeath, timeout } = step;
    // With no limit at all, a child that hangs would be an orphan for ever.
    const limit = [timeout, this.#options.timeout].find(Number.isFinite) ?? DEFAULT_TIMEOUT;
    return {
      ...call,
      type: 'run',
      id,
      module: module as ModuleRef,
      signature,
      reason: describeReason(reason),
      data,
      afterDeathMs: afterDeath ? limit : undefined,
    };
  }
}
