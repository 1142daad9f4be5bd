import type { Payload, Step } from '../plan/types.js';
import type { Call, Job, Result } from '../run/ports.js';
import { clock, settleBy } from '../runtime/clock.js';
import { describeTimeout, type ErrorInfo } from '../runtime/error-info.js';
import { diffEnv } from './host-environment.js';
import { failWith, withPayload } from './invoke.js';
import { createLoadError, type Module, type Owner } from './pending-work.js';
import type { HostRequest, Reply, RunRequest } from './protocol.js';
import type { Runner } from './runner.js';

export interface SlotOptions {
  /** A module that takes longer than this to load has failed to. */
  loadTimeout: number;
  onLoadFailure?: (error: Error) => void;
  /** What a handler is to see as `process.env` if it starts now. */
  getEnv: () => NodeJS.ProcessEnv;
  /** Told just before an attempt goes to a runner. */
  onDispatch: (step: Step, call: Call, runner: Runner) => void;
  /** Builds the request for an attempt. */
  createRequest: (step: Step, call: Call, payload: Payload) => RunRequest;
}

interface Hooks {
  /** The handler is still going, and its timeout is near. */
  onLate: () => void;
  onEnd: (result: Result) => void;
}

/** Long enough to start a runner, with a TypeScript loader in it. */
const SUCCESSOR_START_MS = 500;

/** A runner's place in a pool: what it has loaded, and what it is doing. */
export class Slot {
  readonly runner: Runner;
  /** The modules to load ahead of time. */
  readonly todo: Set<Module>;
  job: Job | undefined;
  /** The module that the runner is loading. A module's top level can hang, so it takes no other. */
  loading: Module | undefined;
  loadBeganAt = Infinity;
  /** The `parts` handler that the runner is kept for, and whether that left handles or listeners. */
  keptFor: { step: Step; isDirty: boolean } | undefined;
  /**
   * The URL of the only module that the runner loads and serves, because loading that module adds
   * `exit` listeners. They cannot be set aside for it: a logger adds one listener for all its users,
   * and which other modules will use the logger cannot be told.
   */
  owner: Owner;
  /** The `parts` handler that the runner was started for. It has had none of those parts yet. */
  startedFor: Step | undefined;
  isStarted = false;
  /** The runner must not be given another handler. */
  isSpent = false;
  /** The handler is close to its timeout, so the runner may soon be terminated. */
  isNearTimeout = false;
  /** The handler has been sent to the runner. */
  isRunning = false;
  readonly #loads = new WeakMap<Module, Promise<void> | 'loaded'>();
  readonly #options: SlotOptions;
  /** The variables that the runner has now. Each request carries the changes. */
  #env: NodeJS.ProcessEnv;
  #cancelLate: (() => void) | undefined;
  readonly #createdAt = clock.now();
  /** The ms from the runner's start until its first module was loaded. */
  #startTook: number | undefined;

  constructor(
    runner: Runner,
    env: NodeJS.ProcessEnv,
    modules: Iterable<Module>,
    options: SlotOptions,
  ) {
    this.runner = runner;
    this.todo = new Set(modules);
    this.#env = { ...env, NODE_OPTIONS: undefined };
    this.#options = options;
  }

  canServe({ ref }: Module): boolean {
    return this.owner === undefined || this.owner === ref.url;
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
    this.startedFor = undefined;
    if (job.part !== undefined) this.keptFor ??= { step: job.handler.step, isDirty: false };
    const end = (reply: Reply): void => {
      if (this.job !== job) return;
      this.release();
      const isDirty = reply.isSpent === true || this.keptFor?.isDirty === true;
      if (job.part !== undefined) this.keptFor = { step: job.handler.step, isDirty };
      this.isSpent ||= reply.status === 'crashed' || (isDirty && !this.keptFor);
      hooks.onEnd(reply);
    };
    const begin = (): void => {
      if (this.job !== job) return;
      const call = job.begin();
      const { deadline } = call;
      if (module.failure) return end(failWith(module.failure));
      const lead = Math.max(SUCCESSOR_START_MS, 2 * (this.#startTook ?? 0));
      const lateAt = Math.max(deadline - lead, (clock.now() + deadline) / 2);
      this.#cancelLate = clock.at(lateAt, hooks.onLate);
      const { step } = job.handler;
      const send = (payload: Payload): void => {
        if (this.job !== job) return;
        this.#options.onDispatch(step, call, this.runner);
        this.isRunning = true;
        void this.#send(this.#options.createRequest(step, call, payload), payload.transfer).then(
          end,
        );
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

  async #send(request: HostRequest, transfer?: Payload['transfer']): Promise<Reply> {
    const env = this.#options.getEnv();
    const reply = await this.runner.send({ ...request, env: diffEnv(this.#env, env) }, transfer);
    // A request that could not be cloned has changed nothing.
    if (reply.error?.code !== 'ERR_LASTRITES_BAD_DATA') this.#env = env;
    return reply;
  }

  async #load(module: Module): Promise<void> {
    const { loadTimeout } = this.#options;
    this.loading = module;
    const loading = this.runner.started.then((started) => {
      this.loadBeganAt = clock.now();
      return started.error ? started : this.#send({ type: 'load', module: module.ref });
    });
    const reply = await settleBy(clock.now() + loadTimeout, loading);
    this.loading = undefined;
    this.#startTook ??= clock.now() - this.#createdAt;
    this.#loads.set(module, 'loaded');
    if (reply?.hasExitListeners) this.owner = module.ref.url;
    if (reply?.status === 'ok') module.hasLoaded = true;
    // A slot that the pool retired in mid-load says nothing about the module.
    if (this.isSpent || reply?.status === 'ok') return;
    this.isSpent = reply?.status !== 'failed' || this.startedFor !== undefined;
    // The parts go on where they are running. A deploy may have removed the file since those loaded it.
    if (this.startedFor) return;
    this.blame(module, reply?.error ?? describeTimeout(`still loading after ${loadTimeout} ms`));
  }
}
