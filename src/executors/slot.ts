import type { MessagePort } from 'node:worker_threads';
import { describeReason } from '../plan/reason.js';
import type { Payload, Step } from '../plan/types.js';
import type { Job, Result } from '../run/ports.js';
import { clock, settleBy } from '../runtime/clock.js';
import { describeTimeout, type ErrorInfo } from '../runtime/error-info.js';
import { failWith, withPayload } from './invoke.js';
import { createLoadError, type Module } from './pending-work.js';
import type { HostRequest, Reply } from './protocol.js';
import type { Runner } from './runner.js';

export interface SlotOptions {
  /** A module that takes longer than this to load has failed to. */
  loadTimeout: number;
  onLoadFailure?: (error: Error) => void;
  /** Asked, as a handler goes to a thread, for a port that should hear of its result too. */
  createWitness?: (step: Step, threadId: number) => MessagePort | undefined;
}

interface Hooks {
  /** The handler is still going, and its timeout is near. */
  onLate: () => void;
  onEnd: (result: Result) => void;
}

/** Long enough to start a runner, with a TypeScript loader in it. */
const LATE_LEAD = 500;

/** A runner's place in a pool: what it has loaded, and what it is doing. */
export class Slot {
  readonly runner: Runner;
  /** The modules to load ahead of time. */
  readonly todo: Set<Module>;
  job: Job | undefined;
  /** The module that it is loading. Until that ends, it may be stuck there. */
  loading: Module | undefined;
  isStarted = false;
  /** It must not be given another handler. */
  isSpent = false;
  /** Its handler is close to the timeout, so it should not be counted on. */
  isNearTimeout = false;
  /** Its handler's own code is running. */
  isRunning = false;
  readonly #loads = new WeakMap<Module, Promise<void> | 'loaded'>();
  readonly #options: SlotOptions;
  #cancelLate: (() => void) | undefined;

  constructor(runner: Runner, modules: Iterable<Module>, options: SlotOptions) {
    this.runner = runner;
    this.todo = new Set(modules);
    this.#options = options;
  }

  /** Resolves once the module is loaded, or has its `failure`. */
  load(module: Module): Promise<void> | 'loaded' {
    this.todo.delete(module);
    const load = this.#loads.get(module) ?? this.#load(module);
    this.#loads.set(module, load);
    return load;
  }

  /** Runs the slot's job, synchronously if the module is loaded. Silent once the job is withdrawn. */
  run(job: Job, module: Module, hooks: Hooks): void {
    this.job = job;
    const end = (reply: Reply): void => {
      if (this.job !== job) return;
      this.release();
      this.isSpent ||= reply.status === 'crashed' || reply.isSpent === true;
      hooks.onEnd(reply);
    };
    const begin = (): void => {
      if (this.job !== job) return;
      const { reason, attempt, deadline } = job.begin();
      if (module.failure) return end(failWith(module.failure));
      const lateAt = Math.max(deadline - LATE_LEAD, (clock.now() + deadline) / 2);
      this.#cancelLate = clock.at(lateAt, hooks.onLate);
      const { step } = job.handler;
      const send = ({ data, transfer }: Payload): void => {
        if (this.job !== job) return;
        const { threadId } = this.runner;
        const witness = threadId ? this.#options.createWitness?.(step, threadId) : undefined;
        const request: HostRequest = {
          type: 'run',
          module: module.ref,
          signature: step.signature,
          reason: describeReason(reason),
          attempt,
          deadline,
          data,
          witness,
        };
        this.isRunning = true;
        void this.runner.send(request, witness ? [...transfer, witness] : transfer).then(end);
      };
      withPayload(job.handler, send, end);
    };
    const load = this.load(module);
    if (load === 'loaded') begin();
    else void load.then(begin);
  }

  release(): void {
    this.#cancelLate?.();
    this.job = undefined;
    this.isRunning = this.isNearTimeout = false;
  }

  blame(module: Module, cause: ErrorInfo): void {
    if (module.failure) return;
    module.failure = createLoadError(module, cause);
    this.#options.onLoadFailure?.(module.failure);
  }

  async #load(module: Module): Promise<void> {
    const { loadTimeout } = this.#options;
    this.loading = module;
    const loading = this.runner.started.then((started) =>
      started.error ? started : this.runner.send({ type: 'load', module: module.ref }),
    );
    const reply = await settleBy(clock.now() + loadTimeout, loading);
    this.loading = undefined;
    this.#loads.set(module, 'loaded');
    // A slot that the pool retired in mid-load says nothing about the module.
    if (this.isSpent || reply?.status === 'ok') return;
    this.isSpent = reply?.status !== 'failed';
    this.blame(module, reply?.error ?? describeTimeout(`still loading after ${loadTimeout} ms`));
  }
}
