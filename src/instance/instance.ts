import { Executors } from '../executors/executors.js';
import { ExitSequence } from '../exit/sequence.js';
import { ExitWaits } from '../exit/waits.js';
import type { Settings } from '../plan/options.js';
import { Plan } from '../plan/plan.js';
import { describeReason } from '../plan/reason.js';
import type { Report } from '../plan/report-types.js';
import type { Cause, Handler } from '../plan/types.js';
import { Reporter } from '../report/reporter.js';
import { formatFailures } from '../report/text.js';
import { Run } from '../run/coordinator.js';
import { combineObservers } from '../run/observers.js';
import { createRow, type Outcome } from '../run/outcome.js';
import { clock } from '../runtime/clock.js';
import { createError } from '../runtime/errors.js';
import { isInsideHost } from '../runtime/host-mark.js';
import { guardOutput, printCrash, warn, write } from '../runtime/output.js';
import { getSharedState, type Peer } from '../runtime/shared-state.js';
import { afterTrigger } from '../triggers/launchers.js';
import { Listeners } from '../triggers/listeners.js';
import { Events } from './events.js';
import { runNonTerminating } from './non-terminating.js';

/** Where the libraries behind the compatible entry points behave differently. */
export interface Manner {
  /** Attach listeners ahead of the existing ones. */
  goesFirst: boolean;
  /** Print crashes, and let a late SIGINT force the exit. */
  isNative: boolean;
  onNonTerminatingFailure?: () => void;
}

/** Launchers deliver one Ctrl+C twice within moments. A later one is a person's impatience. */
const FORCE_AFTER = 500;

/** The state of one instance: its plan, its listeners, and its one run. */
export class Instance implements Peer {
  readonly plan = new Plan();
  readonly events = new Events();
  readonly listeners: Listeners;
  /** What started the run. The first cause is kept. */
  cause: Cause | undefined;
  readonly #settings: Settings;
  readonly #manner: Manner;
  readonly #executors: Executors;
  readonly #verdict: Reporter;
  readonly #exitSequence: ExitSequence;
  #controller: AbortController | undefined;
  #run: Run | undefined;
  #result: Promise<Report> | undefined;
  #disposal: Promise<void> | undefined;
  #unguardOutput: (() => void) | undefined;
  #awaitingReady = 0;

  constructor(settings: Settings, manner: Manner) {
    this.#settings = settings;
    this.#manner = manner;
    this.#verdict = new Reporter(settings, (report) => this.events.emit('end', report));
    this.#executors = new Executors({
      env: process.env,
      execArgv: process.execArgv,
      timeout: settings.policy.timeout,
      maxRunners: settings.maxThreads,
      resourceLimits: settings.resourceLimits,
      write,
      createWitness: (step, threadId) => this.#exitSequence.watchdog?.createWitness(step, threadId),
      onLoadFailure: ({ message }) => {
        if (this.#awaitingReady === 0 && !this.#run) warn('ERR_LASTRITES_LOAD_FAILED', message);
      },
      onIdleDeath: ({ message }) =>
        warn('ERR_LASTRITES_CRASHED', `A handler module crashed before its turn: ${message}`),
    });
    const parts = { settings, executors: this.#executors, verdict: this.#verdict };
    this.#exitSequence = new ExitSequence(
      { ...parts, getRun: () => this.#run, describeUnrun: () => this.#describeUnrun() },
      !isInsideHost(),
    );
    this.listeners = new Listeners((cause) => this.deliver(cause), manner.goesFirst);
    for (const name of settings.triggers) this.listeners.setTrigger(name, true);
    if (isInsideHost()) return;
    getSharedState().peers.add(this);
    if (settings.triggers.length > 0) this.#exitSequence.watchExit(true);
    if (settings.warm) this.#executors.warm();
  }

  get signal(): AbortSignal {
    this.#controller ??= new AbortController();
    if (this.#run) this.#controller.abort();
    return this.#controller.signal;
  }

  add(handler: Handler, isNameChosen: boolean): () => void {
    this.#checkNotDisposed();
    if (this.#run?.outcome) {
      throw createError(
        'ERR_LASTRITES_FINISHED',
        'The cleanup has finished, so this handler would never run. Register it earlier.',
      );
    }
    this.plan.add(handler, isNameChosen);
    this.listeners.setHandler(handler, true);
    this.#executors.expect(handler.step);
    this.#exitSequence.watchdog?.add([handler]);
    this.#run?.add(handler);
    return () => {
      if (!this.plan.remove(handler)) return;
      // A listener stays for a run in progress: without it a repeated signal would be fatal.
      if (!this.#run || !handler.step.terminate) this.listeners.setHandler(handler, false);
      if (this.#run && !this.#run.remove(handler)) return;
      this.#executors.forget(handler.step);
      this.#exitSequence.watchdog?.remove(handler);
    };
  }

  async ready(): Promise<void> {
    this.#checkNotDisposed();
    this.#awaitingReady++;
    try {
      await Promise.all([this.#executors.ready(), this.#exitSequence.watchdog?.ready()]);
    } finally {
      this.#awaitingReady--;
    }
  }

  run(): Promise<Report> {
    if (!this.#run) this.#checkNotDisposed();
    const run = this.#start({ reason: { type: 'manual' } }, false);
    return (this.#result ??= run.finished.then(async (outcome) => {
      const report = this.#verdict.settle(outcome);
      await new ExitWaits(Infinity).stop(this.#executors);
      return report;
    }));
  }

  /** Ends the process, after the cleanup of every instance in it. */
  exit(code: number): void {
    this.#checkNotDisposed();
    this.#verdict.requestedCode ||= code;
    this.join(true);
    for (const peer of getSharedState().peers) peer.join(true);
  }

  join(always: boolean): void {
    if (always || (this.#run && !this.#run.outcome))
      this.#start({ reason: { type: 'manual' } }, true);
  }

  deliver(cause: Cause): void {
    const { reason, trigger = '' } = cause;
    const isCrash = reason.type === 'crash' && this.#manner.isNative;
    if (isCrash) printCrash(reason.error);
    const nonTerminating = this.listeners.nonTerminating(trigger);
    if (nonTerminating.length > 0) return void this.#runNonTerminating(nonTerminating, cause);

    this.#verdict.hasCrashed ||= isCrash;
    const earlier = this.#run;
    const isBusy = earlier && (!earlier.outcome || this.#exitSequence.hasBegun);
    const run = this.#start(cause, true);
    const isImpatient = trigger === 'SIGINT' && clock.now() - run.startedAt >= FORCE_AFTER;
    if (isBusy && isImpatient && this.#manner.isNative) this.#exitSequence.force(run);
  }

  dispose(): Promise<void> {
    // Once the process is ending, the listeners are what keeps a second signal harmless.
    if (this.#exitSequence.hasBegun) return Promise.resolve();
    return (this.#disposal ??= this.#dispose());
  }

  async #dispose(): Promise<void> {
    if (this.#run) await this.run();
    if (this.#exitSequence.hasBegun) return;
    this.listeners.clear();
    this.#unguardOutput?.();
    getSharedState().peers.delete(this);
    this.#exitSequence.watchExit(false);
    await Promise.all([
      new ExitWaits(Infinity).stop(this.#executors),
      this.#exitSequence.watchdog?.stop(),
    ]);
    // A thread that will not stop would hang the exit, which only that listener can prevent.
    this.#exitSequence.watchExit(this.#executors.hasBusyThread);
  }

  /** Starts the run unless it has started, and with `isFinal` commits the process to ending. */
  #start(cause: Cause, isFinal: boolean): Run {
    const { timeout, order } = this.#settings.policy;
    const isNew = !this.#run;
    const run = this.#run ?? this.#createRun(cause);
    // One wait for both, so that the watchdog has the values before a handler can block.
    const mayBlock = afterTrigger(cause, timeout);
    if (isFinal && !this.#exitSequence.hasBegun) {
      const from = run.outcome ? clock.now() : run.startedAt;
      this.#exitSequence.begin(run, from + timeout);
      void mayBlock.then(() => this.#exitSequence.watchdog?.keepValues());
    }
    if (!isNew) return run;
    this.#controller?.abort();
    this.events.emit('start', cause.reason);
    const launch = (): void => {
      void run.start();
      if (!run.outcome) this.#executors.warm();
    };
    // Another instance has to hear of the trigger before a handler of this one can block.
    if (order === 'staggered') void mayBlock.then(launch);
    else launch();
    return run;
  }

  #createRun(cause: Cause): Run {
    const { reason, trigger } = cause;
    const { watchdog } = this.#exitSequence;
    const { policy } = this.#settings;
    const handlers = this.plan.list();
    const startedAt = clock.now();
    this.#unguardOutput = guardOutput();
    this.#exitSequence.watchExit(true);
    watchdog?.follow(handlers);
    watchdog?.record({ type: 'start', reason: describeReason(reason), trigger, startedAt });
    const observer = combineObservers([
      watchdog?.observe() ?? {},
      { handlerEnd: (step) => this.#executors.forget(step) },
      this.events.observe(),
    ]);
    const world = { clock, executor: this.#executors, observer, reason, trigger, startedAt };
    this.cause = cause;
    return (this.#run = new Run(handlers, { ...world, policy: { ...policy } }));
  }

  async #runNonTerminating(handlers: Handler[], cause: Cause): Promise<void> {
    const { policy, reporter } = this.#settings;
    this.#exitSequence.watchExit(true);
    const world = {
      executor: this.#executors,
      observer: this.events.observe(),
      policy: { ...policy },
    };
    const failures = await runNonTerminating(handlers, cause, world);
    if (failures.length === 0) return;
    if (reporter !== false) write(2, formatFailures(failures));
    this.#manner.onNonTerminatingFailure?.();
  }

  #describeUnrun(): Outcome {
    const rows = this.plan.list().map(({ step }) => createRow(step));
    return { reason: { type: 'event', event: 'exit' }, duration: 0, rows, cutBy: 'exit' };
  }

  #checkNotDisposed(): void {
    if (!this.#disposal || this.#exitSequence.hasBegun) return;
    throw createError(
      'ERR_LASTRITES_DISPOSED',
      'This instance has been disposed. Call createShutdown() for a new one.',
    );
  }
}
