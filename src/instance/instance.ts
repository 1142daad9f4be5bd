import { Executors } from '../executors/executors.js';
import { chooseHostFlags, copyEnv } from '../executors/host-environment.js';
import { isThenable } from '../executors/invoke.js';
import { explainLoadError } from '../executors/pending-work.js';
import { ExitListener } from '../exit/exit-listener.js';
import { ExitFacts } from '../exit/facts.js';
import { Lifecycle } from '../exit/lifecycle.js';
import { ExitSequence } from '../exit/sequence.js';
import { ExitWaits } from '../exit/waits.js';
import type { Settings } from '../plan/options.js';
import { Plan } from '../plan/plan.js';
import type { HandlerReport, Report } from '../plan/report-types.js';
import { isSignal } from '../plan/triggers.js';
import type { Cause, Handler, Payload } from '../plan/types.js';
import type { ReportTargets } from '../report/publish.js';
import { Reporter } from '../report/reporter.js';
import { formatFailures } from '../report/text.js';
import { Run } from '../run/coordinator.js';
import { createRow, type Outcome } from '../run/outcome.js';
import type { Observer } from '../run/ports.js';
import { util, workerThreads } from '../runtime/builtins.js';
import { clock } from '../runtime/clock.js';
import { createError } from '../runtime/errors.js';
import { isInsideHost } from '../runtime/host-mark.js';
import { getBacklog, warn, write } from '../runtime/output.js';
import { createPolledController } from '../runtime/polled-signal.js';
import { getSharedState, runAsOurs, type Peer } from '../runtime/shared-state.js';
import { guardOutput } from '../runtime/stdio.js';
import { checkTaskLimit } from '../runtime/task-limit.js';
import { AppShutdown } from '../waiting/app-shutdown.js';
import { FollowedWork } from '../waiting/followed-work.js';
import { findHoldBack } from '../triggers/launchers.js';
import { Listeners } from '../triggers/listeners.js';
import { isInsideTestRunner } from '../triggers/test-runners.js';
import { WatchdogClient } from '../watchdog/client.js';
import { createStandIn, type RunTimes, type Watchdog } from '../watchdog/port.js';
import { Events } from './events.js';
import { runNonTerminating } from './non-terminating.js';

/**
 * One instance: its plan, its listeners and its lifecycle. An entry point differs from it only by
 * overriding the protected members, as policy.ts does for `createShutdown`.
 */
export class Instance {
  readonly plan: Plan;
  readonly events = new Events();
  readonly listeners: Listeners;
  protected readonly lifecycle: Lifecycle;
  protected readonly executors: Executors;
  protected readonly reporter: Reporter;
  protected readonly watchdog: Watchdog;
  protected readonly exitListener = new ExitListener(() => this.#onExit());
  protected readonly app = new AppShutdown(() => this.#getDeadline());
  readonly #functions = new FollowedWork('functions', () => this.#getDeadline());
  readonly #settings: Settings;
  readonly #peer: Peer = {
    join: (always) => (always ? this.#startAndEnd() : this.lifecycle.endIfRunning()),
    prepareExit: () => runAsOurs(() => this.prepareExit()),
  };
  #controller: AbortController | undefined;
  #result: Promise<Report> | undefined;
  #disposal: Promise<void> | undefined;
  #unguardOutput: (() => void) | undefined;
  #awaitingReady = 0;

  constructor(settings: Settings) {
    this.#settings = settings;
    const { schedule } = settings;
    this.plan = new Plan(schedule.timeout);
    const reporter = (this.reporter = new Reporter(settings, this.defaultPrint, {
      complete: (outcome) => facts.complete(outcome),
      onEnd: (report) => this.events.emit('end', report),
    }));
    const functions = this.#functions;
    const isForced = (): boolean => this.lifecycle.commitment?.isForced === true;
    const facts: ExitFacts = new ExitFacts({ settings, reporter, functions, isForced });
    const executors = (this.executors = this.#createExecutors());
    const watchdog = (this.watchdog = this.#createWatchdog());
    const { app } = this;
    const getLifecycle = (): Lifecycle => this.lifecycle;
    const parts = { settings, executors, reporter, facts, watchdog, app, functions };
    const exit = new ExitSequence({ ...parts, getLifecycle });
    this.lifecycle = new Lifecycle({
      clock,
      schedule,
      watchdog,
      exit,
      createRun: (cause, times) => this.#createRun(cause, times),
      isAppAwaited: () => app.isAwaited,
      findHoldBack: (cause) => findHoldBack(cause, schedule.timeout),
      onStart: ({ reason }) => {
        this.#controller?.abort();
        this.events.emit('start', reason);
      },
      onLaunch: () => this.lifecycle.runStage === 'running' && executors.warm(),
      onEnding: () => this.onEnding?.(),
    });
    this.listeners = new Listeners({
      prependsListeners: this.prependsListeners,
      heardElsewhere: this.heardElsewhere,
      afterApp: settings.afterApp,
      hear: (cause) => this.hear(cause),
      onChange: this.onListenerChange?.bind(this),
      follow: settings.linger === 0 && !this.prependsListeners ? undefined : this.follow,
    });
    if (isInsideHost()) return;
    getSharedState().peers.add(this.#peer);
    if (settings.warm) executors.warm();
  }

  /** What started the run. */
  get cause(): Cause | undefined {
    return this.lifecycle.cause;
  }

  get signal(): AbortSignal {
    // Only reading `aborted` looks for an early signal. Otherwise one could come between a check
    // of `aborted` and the `addEventListener` that follows it, and that listener would never be called.
    this.#controller ??= createPolledController(() => {
      if (this.watchdog.signals.pending) this.#controller?.abort();
    });
    if (this.lifecycle.run) this.#controller.abort();
    return this.#controller.signal;
  }

  add(handler: Handler, isNameChosen: boolean): () => void {
    const { executors, lifecycle, listeners } = this;
    this.#checkNotDisposed();
    if (lifecycle.runStage === 'finished') {
      throw createError(
        'ERR_LASTRITES_FINISHED',
        'The cleanup has finished, so this handler would never run. Register it earlier.',
      );
    }
    this.plan.add(handler, isNameChosen);
    this.#followCalls(handler);
    listeners.setHandler(handler, true);
    const { step } = handler;
    if (step.on?.includes('exit') && !isInsideHost()) this.exitListener.attach();
    if (step.afterDeath && !isInsideHost()) executors.standBy(step, handler.read() as Payload);
    else executors.expect(step);
    if (lifecycle.run && step.module) executors.env ??= copyEnv();
    this.watchdog.add(handler);
    lifecycle.run?.add(handler);
    return () => {
      const { run } = lifecycle;
      if (!this.plan.remove(handler)) return;
      // A listener stays for a run in progress: without it a repeated signal would be fatal.
      if (!run || !step.terminate) listeners.setHandler(handler, false);
      if (run && !run.remove(handler)) return;
      executors.forget(step);
      this.watchdog.remove(handler);
    };
  }

  async ready(): Promise<void> {
    this.#checkNotDisposed();
    this.#awaitingReady++;
    try {
      await Promise.all([this.executors.ready(), this.watchdog.ready()]);
      if (this.#settings.warm) checkTaskLimit();
    } finally {
      this.#awaitingReady--;
    }
  }

  run(): Promise<Report> {
    if (!this.lifecycle.run) this.#checkNotDisposed();
    runAsOurs(() => this.lifecycle.startRun());
    return (this.#result ??= (this.lifecycle.run as Run).finished.then(async (outcome) => {
      const report = this.reporter.settle(outcome);
      await new ExitWaits().stop(this.executors);
      return report;
    }));
  }

  /** Ends the process, after the cleanup of every instance in it. */
  exit(code: number): void {
    this.#checkNotDisposed();
    this.reporter.requestedCode ||= code;
    this.#startAndEnd();
    for (const peer of getSharedState().peers) peer.join(true);
  }

  /** Applies a change of the schedule's `timeout` to the run in progress. */
  retime(): void {
    this.lifecycle.retime();
  }

  dispose(): Promise<void> {
    // Once the process is ending, the listeners are what keeps a second signal harmless.
    if (this.lifecycle.commitment) return Promise.resolve();
    return (this.#disposal ??= this.#dispose());
  }

  // The constructor reads these four getters, so an override cannot use the fields of its subclass.

  /** What is printed if no `reporter` is given. */
  protected get defaultPrint(): ReportTargets['print'] {
    return 'errors';
  }

  /** Whether our listeners go ahead of those that the application has added. */
  protected get prependsListeners(): boolean {
    return true;
  }

  /** Whether the watchdog may hear signals itself. */
  protected get hearsSignalsEarly(): boolean {
    return false;
  }

  /** The triggers that need no listener from `Listeners`. */
  protected get heardElsewhere(): readonly string[] {
    return [];
  }

  protected onEnding?(): void;
  protected onNonTerminatingFailure?(rows: HandlerReport[]): void;
  protected onListenerChange?(name: string): void;

  protected hear(cause: Cause & { trigger: string }): void {
    const { trigger } = cause;
    const { afterApp, reraise } = this.#settings;
    if (afterApp && this.listeners.startsRun(trigger)) this.app.watchSignalExit(trigger, reraise);
    this.listeners.followOthers(trigger);
    runAsOurs(() => this.deliver(cause));
  }

  protected deliver(cause: Cause): void {
    const nonTerminating = this.listNonTerminating(cause.trigger ?? '');
    if (nonTerminating.length > 0) void this.#runNonTerminating(nonTerminating, cause);
    else this.trigger(cause);
  }

  /** The handlers that this trigger calls in a run of their own, in place of starting the shutdown. */
  protected listNonTerminating(trigger: string): Handler[] {
    return this.listeners.listHandlers(trigger).filter(({ step }) => !step.terminate);
  }

  protected trigger(cause: Cause): void {
    this.lifecycle.trigger(cause);
  }

  /** Somebody has called `process.exit()`. */
  protected prepareExit(): void {
    this.lifecycle.exitCalled({});
  }

  protected removeListeners(): void {
    this.listeners.clear();
    this.exitListener.detach();
  }

  /** The application's own listeners for a trigger are about to have their turn. */
  protected readonly follow = (listeners: Function[], name: string): void => {
    const { afterApp, linger } = this.#settings;
    this.app.hasListened = true;
    if (afterApp && isSignal(name) && this.lifecycle.runStage === 'none') {
      this.app.goFirst();
    } else if (linger !== 0) {
      this.app.follow(listeners, name);
    }
  };

  /**
   * Follows the I/O of a handler that is not `async`, since it may return before that I/O is over.
   */
  #followCalls(handler: Handler): void {
    const { fn, step } = handler;
    if (!fn || !step.terminate || this.#settings.linger === 0 || util.types.isAsyncFunction(fn))
      return;
    handler.fn = (...args) => this.#functions.followCall(step.name, () => fn(...args), isThenable);
  }

  #getDeadline(): number {
    return this.lifecycle.commitment?.deadline ?? Infinity;
  }

  #startAndEnd(): void {
    this.app.noteExitCall();
    runAsOurs(() => this.lifecycle.trigger());
  }

  async #dispose(): Promise<void> {
    const { executors } = this;
    if (this.lifecycle.run) await this.run();
    if (!this.lifecycle.dispose()) return;
    this.removeListeners();
    this.#functions.stop();
    this.#unguardOutput?.();
    getSharedState().peers.delete(this.#peer);
    for (const { step } of this.plan.list()) if (step.afterDeath) executors.forget(step);
    await Promise.all([new ExitWaits().stop(executors), this.watchdog.stop()]);
    // A thread that will not stop would hang the exit, which only our `exit` listener can prevent.
    if (executors.hasUnjoinedThread) this.exitListener.attach();
  }

  #onExit(): void {
    for (const peer of getSharedState().peers) peer.prepareExit?.();
    if (!this.lifecycle.run) {
      const rows = this.plan.list().map(({ step }) => createRow(step));
      this.reporter.saveUnrun({
        reason: { type: 'event', event: 'exit' },
        duration: 0,
        rows,
        cutBy: 'exit',
      });
    }
    this.lifecycle.finishExit();
  }

  #createExecutors(): Executors {
    const { execArgv, schedule, maxThreads, resourceLimits } = this.#settings;
    return new Executors({
      getFlags: () => chooseHostFlags(execArgv),
      timeout: schedule.timeout,
      maxRunners: maxThreads,
      resourceLimits,
      write,
      getBacklog,
      onLoadFailure: ({ message }) => {
        if (this.#awaitingReady === 0 && !this.lifecycle.run)
          warn('ERR_LASTRITES_LOAD_FAILED', message);
      },
      onIdleDeath: (error) =>
        warn(
          'ERR_LASTRITES_CRASHED',
          `A handler module crashed before its turn: ${explainLoadError(error)}`,
        ),
    });
  }

  #createWatchdog(): Watchdog {
    if (isInsideHost() || !workerThreads.isMainThread) return createStandIn();
    return new WatchdogClient({
      settings: this.#settings,
      executors: this.executors,
      reporter: this.reporter,
      hearsSignals: this.hearsSignalsEarly,
      isUnderTest: isInsideTestRunner(),
      force: () => this.lifecycle.force(),
      exit: () => this.lifecycle.rescued(),
    });
  }

  #createRun(cause: Cause, times: RunTimes): Run {
    const { reason, trigger } = cause;
    const executor = this.executors;
    const handlers = this.plan.list();
    this.#unguardOutput = guardOutput();
    this.exitListener.attach();
    if (executor.hasModules) executor.env = copyEnv();
    const events = this.events.observe();
    const observer: Observer = {
      ...events,
      handlerEnd(step, row) {
        executor.noteEnd(step, row);
        events.handlerEnd?.(step, row);
      },
    };
    const record = this.watchdog.recordStart(handlers, cause, times);
    const { schedule, reportFile } = this.#settings;
    const onNearEnd = (outcome: Outcome): void => {
      // A thread that has lost the run must not write over the watchdog's report.
      this.watchdog.beatOrPark();
      this.reporter.reportProvisionally(outcome);
    };
    const world = { clock, executor, observer, record, ...(reportFile && { onNearEnd }) };
    return new Run(handlers, { ...world, ...times, reason, trigger, schedule });
  }

  async #runNonTerminating(handlers: Handler[], cause: Cause): Promise<void> {
    const { schedule, reporter } = this.#settings;
    this.exitListener.attach();
    const world = {
      executor: this.executors,
      observer: this.events.observe(),
      schedule: { ...schedule },
    };
    const failures = await runNonTerminating(handlers, cause, world);
    if (failures.length === 0) return;
    if (reporter !== false) write(2, formatFailures(failures));
    this.onNonTerminatingFailure?.(failures);
  }

  #checkNotDisposed(): void {
    if (!this.#disposal || this.lifecycle.commitment) return;
    throw createError(
      'ERR_LASTRITES_DISPOSED',
      'This instance has been disposed. Call createShutdown() for a new one.',
    );
  }
}
