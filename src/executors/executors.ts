import type { ResourceLimits } from 'node:worker_threads';
import { describeReason } from '../plan/reason.js';
import type { HandlerReport } from '../plan/report-types.js';
import type { ModuleRef, Payload, Step, Where } from '../plan/types.js';
import type { Call, Execution, Executor, ExitListenersResult, Job } from '../run/ports.js';
import { countCores } from '../runtime/cgroup.js';
import { describeError } from '../runtime/error-info.js';
import { checkDescriptors, hasWorkingDirectory } from '../runtime/file-access.js';
import { AfterDeath, findTimeAfterDeath, isLeftForDeath } from './after-death.js';
import { Child } from './child.js';
import { awaitExitListeners, type ExitListenersState } from './exit-listeners.js';
import { copyEnv } from './host-environment.js';
import { MainThread } from './main-thread.js';
import { START_BYTES } from './memory-budget.js';
import { Pool, type PoolOptions } from './pool.js';
import type { RunRequest, StandbyChild } from './protocol.js';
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
  /** A takeover has used the margin before each `reserve`, so no child may wait for another to end. */
  isRescue?: boolean;
  write: RunnerOptions['write'];
  getBacklog: RunnerOptions['getBacklog'];
  logFiles?: RunnerOptions['logFiles'];
}

/** What a watchdog has to know of the runners. */
export interface RunnerObserver {
  dispatch(step: Step, call: Call, runner: Runner): void;
  /** The child that stands by for an `afterDeath` handler has started, or without `child`, ended. */
  standby(step: Step, child?: StandbyChild): void;
}

/** A child serves one handler. So in a rescue, those with a `reserve` have children that no other takes. */
type PoolKind = Where | 'reserved';

const MIN_LOAD_MS = 5000;
const MAX_LOAD_MS = 60_000;

/** Sends each handler to the place where it runs. */
export class Executors implements Executor {
  observer: RunnerObserver | undefined;
  /** The variables as they were at the trigger. Before it, they are read as a handler starts. */
  env: NodeJS.ProcessEnv | undefined;
  readonly #main = new MainThread();
  /** Each is made when it is first needed. */
  readonly #pools = new Map<PoolKind, Pool>();
  readonly #afterDeath = new Map<Step, AfterDeath>();
  readonly #options: ExecutorsOptions;
  #cores: number | undefined;
  #isWarm = false;
  #isBalanceDue = false;

  constructor(options: ExecutorsOptions) {
    this.#options = options;
  }

  get width(): number {
    return Math.min(this.#countCores(), this.#options.maxRunners ?? Infinity);
  }

  get hasModules(): boolean {
    return this.#pools.size + this.#afterDeath.size > 0;
  }

  /** Whether a function that timed out has yet to return. */
  get hasAbandonedFunction(): boolean {
    return this.#main.abandoned > 0;
  }

  /** Whether a thread is running a handler, or has not obeyed its termination. */
  get hasUnjoinedThread(): boolean {
    const pool = this.#pools.get('thread');
    return !!pool && (pool.stopping.size > 0 || [...pool.slots].some(({ job }) => job));
  }

  /** Like `hasUnjoinedThread`, but read from shared memory, so it works with the event loop stopped. */
  get isModuleRunning(): boolean {
    const { stopping = [], slots = [] } = this.#pools.get('thread') ?? {};
    return [...stopping, ...[...slots].map(({ runner }) => runner)].some(
      ({ isAtWork }) => isAtWork,
    );
  }

  start(job: Job): Execution {
    const { step } = job.handler;
    return (step.where === 'main' ? this.#main : this.#poolFor(step)).start(job);
  }

  callExitListeners(step: Step, limit: number): Promise<ExitListenersResult> {
    return awaitExitListeners(limit, () => [this.pollExitListeners(step)]);
  }

  pollExitListeners(step: Step): ExitListenersState {
    return this.#poolFor(step).pollExitListeners(step);
  }

  endIdleFunctions(): void {
    this.#main.endIdle();
  }

  /** Announces a handler that will be run, so that a runner can be ready for it. */
  expect(step: Step): void {
    if (step.where === 'main') return;
    this.#poolFor(step).expect(step);
    this.#balanceSoon();
  }

  /** In place of `expect`: starts a child that runs the handler if this process dies first. */
  standBy(step: Step, payload: Payload): void {
    const afterDeath = new AfterDeath(step, payload, {
      ...this.#getPoolOptions('process'),
      createChild: (env, standby) => tryToStart(() => new Child(this.#options, env, standby)),
      onStandby: (child) => this.observer?.standby(step, child),
    });
    this.#afterDeath.set(step, afterDeath);
  }

  /** The child that stands by for the handler. */
  findStandby(step: Step): StandbyChild | undefined {
    return this.#afterDeath.get(step)?.child;
  }

  /** The run has given the handler its row. */
  noteEnd(step: Step, row: HandlerReport): void {
    if (!isLeftForDeath(step, row)) this.forget(step);
  }

  /** The handler will not be run, or not again. A child that stands by for it is killed. */
  forget(step: Step): void {
    if (step.where === 'main') return;
    this.#poolFor(step).forget(step);
    this.#afterDeath.get(step)?.cancel();
    this.#balanceSoon();
  }

  /** From now on, has threads and processes ready for what is expected. */
  warm(): void {
    this.#isWarm = true;
    for (const pool of this.#listPools()) pool.warm();
  }

  async ready(): Promise<void> {
    await Promise.all(this.#listPools().map((pool) => pool.ready()));
  }

  /**
   * Kills every thread and child at once, except those that stand by for `afterDeath` and those at
   * work for the `spared` handlers. The promise is for when all are gone, which may be never.
   */
  stop(spared?: readonly number[]): Promise<unknown> | undefined {
    this.#isWarm = false;
    for (const pool of this.#pools.values()) pool.stop(spared);
    for (const { isStandingBy, pool } of this.#afterDeath.values())
      if (!isStandingBy) pool.stop(spared);
    const stopping = this.#listPools().flatMap((pool) => [...pool.stopping]);
    return stopping.length > 0 ? Promise.all(stopping.map(({ gone }) => gone)) : undefined;
  }

  /** Passes on what handlers have printed, without a turn of the event loop. */
  flush(): void {
    for (const { slots } of this.#listPools()) for (const { runner } of slots) runner.flush?.();
  }

  #countCores(): number {
    return (this.#cores ??= countCores());
  }

  #listPools(): Pool[] {
    return [...this.#pools.values(), ...[...this.#afterDeath.values()].map(({ pool }) => pool)];
  }

  /** After the current batch of registrations, so that a loop of them is weighed once. */
  #balanceSoon(): void {
    if (this.#isBalanceDue) return;
    this.#isBalanceDue = true;
    void Promise.resolve().then(() => {
      this.#isBalanceDue = false;
      for (const pool of this.#listPools()) pool.balance();
      for (const [step, { pool }] of this.#afterDeath)
        if (pool.isEmpty) this.#afterDeath.delete(step);
    });
  }

  #poolFor(step: Step): Pool {
    const { isRescue, maxRunners } = this.#options;
    // Two pools could run more children at once than the user has allowed.
    const isApart = isRescue && step.where === 'process' && step.reserve && !maxRunners;
    const kind = isApart ? 'reserved' : step.where;
    return this.#afterDeath.get(step)?.pool ?? this.#pools.get(kind) ?? this.#createPool(kind);
  }

  #createPool(kind: PoolKind): Pool {
    const createRunner = (env: NodeJS.ProcessEnv): Runner =>
      tryToStart(() =>
        kind === 'thread' && hasWorkingDirectory()
          ? Thread.start(this.#options, env)
          : new Child(this.#options, env),
      );
    const startsAhead = kind !== 'thread' && this.#options.isRescue;
    const pool = new Pool({ ...this.#getPoolOptions(kind), createRunner, startsAhead });
    this.#pools.set(kind, pool);
    if (this.#isWarm) pool.warm();
    return pool;
  }

  #getPoolOptions(kind: PoolKind): Omit<PoolOptions, 'createRunner'> {
    return {
      ...this.#options,
      getEnv: () => this.env ?? copyEnv(),
      cores: this.#countCores(),
      width: this.width,
      startBytes: START_BYTES[kind === 'thread' ? kind : 'process'],
      loadTimeout: Math.min(Math.max(this.#options.timeout, MIN_LOAD_MS), MAX_LOAD_MS),
      createRequest: (...args) => this.#createRequest(...args),
      onDispatch: (step, call, runner) => this.observer?.dispatch(step, call, runner),
    };
  }

  #createRequest(step: Step, { reason, ...call }: Call, payload: Payload): RunRequest {
    const { data, buffers, port, encoded } = payload;
    return {
      ...call,
      type: 'run',
      id: step.id,
      module: step.module as ModuleRef,
      signature: step.signature,
      reason: describeReason(reason),
      data,
      buffers,
      port,
      encoded,
      afterDeathMs: findTimeAfterDeath(step, this.#options.timeout),
    };
  }
}

function tryToStart(start: () => Runner): Runner {
  try {
    checkDescriptors();
    return start();
  } catch (error) {
    return createRefusedRunner(describeError(error));
  }
}
