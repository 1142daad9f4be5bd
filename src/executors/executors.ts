import type { Step } from '../plan/types.js';
import type { Execution, Executor, Job } from '../run/ports.js';
import { describeError } from '../runtime/error-info.js';
import { Child } from './child.js';
import { MainThread } from './main-thread.js';
import { Pool, type PoolOptions } from './pool.js';
import { createRefusedRunner, type Runner, type RunnerOptions } from './runner.js';
import { Thread } from './thread.js';

export interface ExecutorsOptions
  extends RunnerOptions, Omit<PoolOptions, 'createRunner' | 'loadTimeout'> {
  /** The run's timeout, which also sets how long a module may take to load. */
  timeout: number;
}

const MIN_LOAD_TIMEOUT = 5000;
const MAX_LOAD_TIMEOUT = 60_000;

/** Sends each handler to the place where it runs. */
export class Executors implements Executor {
  readonly #main = new MainThread();
  readonly #pools = new Map<'thread' | 'process', Pool>();
  readonly #options: ExecutorsOptions;
  #isWarm = false;
  #isBalanceDue = false;

  constructor(options: ExecutorsOptions) {
    this.#options = options;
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

  start(job: Job): Execution {
    const { where } = job.handler.step;
    return (where === 'main' ? this.#main : this.#poolFor(where)).start(job);
  }

  expect(step: Step): void {
    if (step.where === 'main') return;
    this.#poolFor(step.where).expect(step);
    this.#balanceSoon();
  }

  forget(step: Step): void {
    if (step.where === 'main') return;
    this.#poolFor(step.where).forget(step);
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

  /** Kills every thread and process at once. The promise is for when all are gone, if ever. */
  stop(): Promise<unknown> | undefined {
    this.#isWarm = false;
    const pools = [...this.#pools.values()];
    for (const pool of pools) pool.stop();
    const stopping = pools.flatMap((pool) => [...pool.stopping]);
    return stopping.length > 0 ? Promise.all(stopping.map(({ gone }) => gone)) : undefined;
  }

  /** Passes on what handlers have printed, without a turn of the event loop. */
  flush(): void {
    for (const pool of this.#pools.values()) for (const { runner } of pool.slots) runner.flush?.();
  }

  /** After the current batch of registrations, so that a loop of them is weighed once. */
  #balanceSoon(): void {
    if (this.#isBalanceDue) return;
    this.#isBalanceDue = true;
    queueMicrotask(() => {
      this.#isBalanceDue = false;
      for (const pool of this.#pools.values()) pool.balance();
    });
  }

  #poolFor(where: 'thread' | 'process'): Pool {
    let pool = this.#pools.get(where);
    if (pool) return pool;
    const options = this.#options;
    const createRunner = (): Runner => {
      try {
        return where === 'thread' ? Thread.start(options) : new Child(options);
      } catch (error) {
        return createRefusedRunner(describeError(error));
      }
    };
    const loadTimeout = Math.min(Math.max(options.timeout, MIN_LOAD_TIMEOUT), MAX_LOAD_TIMEOUT);
    pool = new Pool({ ...options, createRunner, loadTimeout });
    this.#pools.set(where, pool);
    if (this.#isWarm) pool.warm();
    return pool;
  }
}
