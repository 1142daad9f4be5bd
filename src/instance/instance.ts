import { Executors } from '../executors/executors.js';
import { chooseHostFlags, copyEnv } from '../executors/host-environment.js';
import { ExitListener, hasExitBegun } from '../exit/exit-listener.js';
import { ExitSequence } from '../exit/sequence.js';
import { ExitWaits } from '../exit/waits.js';
import type { Settings } from '../plan/options.js';
import { Plan } from '../plan/plan.js';
import type { Report } from '../plan/report-types.js';
import { isSignal } from '../plan/triggers.js';
import type { Cause, Handler, Payload } from '../plan/types.js';
import { Reporter } from '../report/reporter.js';
import { formatFailures } from '../report/text.js';
import { Run } from '../run/coordinator.js';
import { createRow } from '../run/outcome.js';
import type { Observer } from '../run/ports.js';
import { clock } from '../runtime/clock.js';
import { createError } from '../runtime/errors.js';
import { isInsideHost } from '../runtime/host-mark.js';
import { printCrash, warn, write } from '../runtime/output.js';
import { createPolledController } from '../runtime/polled-signal.js';
import { getSharedState, runAsOurs, type Peer } from '../runtime/shared-state.js';
import { guardOutput } from '../runtime/stdio.js';
import { checkTaskLimit } from '../runtime/task-limit.js';
import { AppShutdown } from '../triggers/app-shutdown.js';
import { EarlySignals } from '../triggers/early-signals.js';
import { afterTrigger } from '../triggers/launchers.js';
import { Listeners } from '../triggers/listeners.js';
import { watchSelfSignals } from '../triggers/self-signal.js';
import { isForTestRunner, isInsideTestRunner } from '../triggers/test-runners.js';
import type { Behaviour } from './behaviour.js';
import { Events } from './events.js';
import { runNonTerminating } from './non-terminating.js';

/** docs/architecture.md has the transitions. */
type State = 'idle' | 'running' | 'finished' | 'ending' | 'disposed';

const EXIT: Cause = { reason: { type: 'event', event: 'exit' }, trigger: 'exit' };

/** One instance: its plan, its listeners, and its one run. */
export class Instance implements Peer {
  readonly plan: Plan;
  readonly events = new Events();
  readonly listeners: Listeners;
  /** What started the run. The first cause is kept. */
  cause: Cause | undefined;
  readonly #settings: Settings;
  readonly #behaviour: Behaviour;
  readonly #executors: Executors;
  readonly #reporter: Reporter;
  readonly #app = new AppShutdown();
  readonly #exitSequence: ExitSequence;
  readonly #signals: EarlySignals;
  readonly #exitListener = new ExitListener(() => this.#onExit());
  #state: State = 'idle';
  #controller: AbortController | undefined;
  #run: Run | undefined;
  #result: Promise<Report> | undefined;
  #disposal: Promise<void> | undefined;
  #unguardOutput: (() => void) | undefined;
  #awaitingReady = 0;

  constructor(settings: Settings, behaviour: Behaviour) {
    this.#settings = settings;
    this.#behaviour = behaviour;
    this.plan = new Plan(settings.policy.timeout);
    const print = behaviour.isNative ? 'trouble' : 'errors';
    const reporter = (this.#reporter = new Reporter(settings, print, (report) =>
      this.events.emit('end', report),
    ));
    const executors = (this.#executors = new Executors({
      getFlags: () => chooseHostFlags(settings.execArgv),
      timeout: settings.policy.timeout,
      maxRunners: settings.maxThreads,
      resourceLimits: settings.resourceLimits,
      write,
      onLoadFailure: ({ message }) => {
        if (this.#awaitingReady === 0 && !this.#run) warn('ERR_LASTRITES_LOAD_FAILED', message);
      },
      onIdleDeath: ({ message }) =>
        warn('ERR_LASTRITES_CRASHED', `A handler module crashed before its turn: ${message}`),
    }));
    const hearsSignals = behaviour.isNative && !isInsideTestRunner();
    this.#exitSequence = new ExitSequence({
      settings,
      executors,
      reporter,
      hearsSignals,
      app: this.#app,
    });
    this.#signals = new EarlySignals(this.#exitSequence.watchdog);
    this.listeners = new Listeners({
      ...behaviour,
      deliver: (cause) => this.#deliver(cause),
      afterApp: settings.afterApp,
      onSignalChange: hearsSignals ? this.#signals.update : undefined,
      follow: settings.linger === 0 && !settings.afterApp ? undefined : this.#follow,
    });
    for (const name of settings.triggers) this.listeners.setTrigger(name, true);
    if (isInsideHost()) return;
    getSharedState().peers.add(this);
    if (settings.triggers.length > 0) this.#exitListener.attach();
    if (settings.triggers.length > 0 || settings.stallTimeout !== Infinity)
      this.#signals.yieldToTests();
    if (settings.warm) executors.warm();
  }

  get signal(): AbortSignal {
    // Only reading `aborted` looks for an early signal. Otherwise one could come between a check
    // of `aborted` and the `addEventListener` that follows it, and that listener would never be called.
    this.#controller ??= createPolledController(() => {
      if (this.#signals.arrival) this.#controller?.abort();
    });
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
    const { step } = handler;
    if (step.on?.includes('exit') && !isInsideHost()) this.#exitListener.attach();
    if (step.afterDeath && !isInsideHost())
      this.#executors.standBy(step, (handler.read() as Payload).data);
    else this.#executors.expect(step);
    if (this.#run && step.module) this.#executors.env ??= copyEnv();
    this.#exitSequence.watchdog?.journal.add([handler]);
    this.#run?.add(handler);
    return () => {
      if (!this.plan.remove(handler)) return;
      // A listener stays for a run in progress: without it a repeated signal would be fatal.
      if (!this.#run || !handler.step.terminate) this.listeners.setHandler(handler, false);
      if (this.#run && !this.#run.remove(handler)) return;
      this.#executors.forget(handler.step);
      this.#exitSequence.watchdog?.journal.remove(handler);
    };
  }

  async ready(): Promise<void> {
    this.#checkNotDisposed();
    this.#awaitingReady++;
    try {
      await Promise.all([this.#executors.ready(), this.#exitSequence.watchdog?.ready()]);
      if (this.#settings.warm) checkTaskLimit();
    } finally {
      this.#awaitingReady--;
    }
  }

  run(): Promise<Report> {
    if (!this.#run) this.#checkNotDisposed();
    const run = this.#start({ reason: { type: 'manual' } }, false);
    return (this.#result ??= run.finished.then(async (outcome) => {
      const report = this.#reporter.settle(outcome);
      await new ExitWaits(Infinity).stop(this.#executors);
      return report;
    }));
  }

  /** Ends the process, after the cleanup of every instance in it. */
  exit(code: number): void {
    this.#checkNotDisposed();
    this.#reporter.requestedCode ||= code;
    this.join(true);
    for (const peer of getSharedState().peers) peer.join(true);
  }

  join(always: boolean): void {
    if (always) this.#app.noteExitCall();
    if (always || this.#state === 'running') this.#start({ reason: { type: 'manual' } }, true);
  }

  prepareExit(): void {
    const { isNative } = this.#behaviour;
    const isTrigger = isNative && this.listeners.has('exit') && !isForTestRunner('exit');
    if (this.#signals.arrival || this.#state === 'running' || (this.#state === 'idle' && isTrigger))
      this.#start(EXIT, true);
    this.#exitSequence.prepareExit(isNative);
  }

  /** Applies a change of the policy's `timeout` to the run in progress. */
  retime(): void {
    if (!this.#run || this.#run.outcome) return;
    this.#exitSequence.setDeadline(this.#run.startedAt + this.#settings.policy.timeout);
    this.#run.retime();
  }

  dispose(): Promise<void> {
    // Once the process is ending, the listeners are what keeps a second signal harmless.
    if (this.#state === 'ending') return Promise.resolve();
    return (this.#disposal ??= this.#dispose());
  }

  async #dispose(): Promise<void> {
    if (this.#run) await this.run();
    if (this.#state === 'ending') return;
    this.#state = 'disposed';
    this.listeners.clear();
    this.#unguardOutput?.();
    this.#signals.dispose();
    getSharedState().peers.delete(this);
    this.#exitListener.detach();
    for (const { step } of this.plan.list()) if (step.afterDeath) this.#executors.forget(step);
    await Promise.all([
      new ExitWaits(Infinity).stop(this.#executors),
      this.#exitSequence.watchdog?.stop(),
    ]);
    // A thread that will not stop would hang the exit, which only our `exit` listener can prevent.
    if (this.#executors.hasUnjoinedThread) this.#exitListener.attach();
  }

  /** The application's own listeners for a trigger are about to have their turn. */
  readonly #follow = (listeners: Function[], name: string): void => {
    const { afterApp, linger } = this.#settings;
    if (afterApp && isSignal(name) && this.#state === 'idle') {
      this.#app.goesFirst = true;
      this.listeners.hideForTurn(name);
    } else if (linger !== 0) {
      this.#app.follow(listeners, name);
    }
  };

  /** The process has sent itself a signal while it is ending. Returns whether that is a trigger. */
  #onSelfSignal(signal: string, isToGroup: boolean): boolean {
    if (!this.listeners.startsRun(signal)) return false;
    if (isToGroup) this.#signals.state.noteSentToGroup(clock.now());
    this.#app.noteSelfSignal(signal, this.cause?.trigger);
    return true;
  }

  #deliver(cause: Cause): void {
    const { reason, trigger = '' } = cause;
    const { isNative, hearsLaterTriggers } = this.#behaviour;
    if (trigger === 'beforeExit' && this.#signals.arrival) return;
    const isCrash = reason.type === 'crash' && isNative;
    if (isCrash) printCrash(reason.error);
    const isLater = hearsLaterTriggers && this.cause && this.cause.trigger !== trigger;
    const nonTerminating = this.listeners
      .listHandlers(trigger)
      .filter(({ step }) => !step.terminate || isLater);
    if (nonTerminating.length > 0) return void this.#runNonTerminating(nonTerminating, cause);

    this.#reporter.hasCrashed ||= isCrash;
    // The crash may be that of an `exit` listener ahead of ours, and then nothing else will run.
    if (isCrash) process.exitCode ||= 1;
    if (isCrash) this.#app.noteCrash(trigger);
    if (isCrash && hasExitBegun()) this.#exitSequence.afterExitFailed();
    const run = isNative && trigger === 'SIGINT' && this.#state !== 'finished' && this.#run;
    const isImpatient = run && this.#signals.isFurtherPress(run.startedAt, cause.isFromSystem);
    this.#start(cause, true);
    if (isImpatient) this.#exitSequence.force();
  }

  #onExit(): void {
    for (const peer of getSharedState().peers) peer.prepareExit?.();
    if (!this.#run) {
      const rows = this.plan.list().map(({ step }) => createRow(step));
      this.#reporter.saveUnrun({
        reason: { type: 'event', event: 'exit' },
        duration: 0,
        rows,
        cutBy: 'exit',
      });
    }
    this.#exitSequence.insideExit(this.#run !== undefined);
  }

  /** Starts the run unless it has started, and with `isFinal` commits the process to ending. */
  #start(given: Cause, isFinal: boolean): Run {
    return runAsOurs(() => {
      // A signal that came while this thread was busy was first, whatever has brought us here.
      const arrival = this.#signals.arrival;
      const { signal } = arrival ?? {};
      const cause: Cause = signal ? { reason: { type: 'signal', signal }, trigger: signal } : given;
      const { timeout, order } = this.#settings.policy;
      const isNew = !this.#run;
      const run = this.#run ?? this.#createRun(cause, arrival?.at);
      // `sendValuesOnce` and `launch` share this wait, so the values are sent before a handler can block.
      const mayBlock = afterTrigger(cause, timeout);
      if ((isFinal || arrival) && this.#state !== 'ending') {
        this.#state = 'ending';
        this.#signals.noteEnding();
        this.#exitSequence.begin(
          run,
          (run.outcome ? (arrival?.at ?? clock.now()) : run.startedAt) + timeout,
        );
        if (this.#behaviour.isNative) watchSelfSignals((...args) => this.#onSelfSignal(...args));
        void mayBlock.then(() => this.#exitSequence.watchdog?.journal.sendValuesOnce());
      }
      if (!isNew) return run;
      const mayStart = this.#app.goesFirst
        ? this.#exitSequence.awaitApp().then(() => mayBlock)
        : mayBlock;
      this.#controller?.abort();
      this.events.emit('start', cause.reason);
      // Inside process.exit() the watchdog runs the plan. It must not also be launched here, as it
      // would be by the microtasks that follow the `exit` event of a natural end.
      if (given === EXIT) return run;
      const launch = (): void => {
        void run.start();
        if (!run.outcome) this.#executors.warm();
      };
      // Another instance has to hear of the trigger before a handler of this one can block.
      if (order === 'staggered') void mayStart.then(launch);
      else launch();
      return run;
    });
  }

  #createRun(cause: Cause, arrivedAt?: number): Run {
    const { reason, trigger } = cause;
    const executor = this.#executors;
    const handlers = this.plan.list();
    const { watchdog } = this.#exitSequence;
    const now = clock.now();
    const startedAt = arrivedAt ?? now;
    const isTimed = reason.type === 'signal' && this.#signals.state.isWatched(reason.signal);
    const times = { startedAt, heardAfter: isTimed ? now - startedAt : undefined };
    this.#state = 'running';
    this.cause = cause;
    this.#unguardOutput = guardOutput();
    this.#exitListener.attach();
    if (executor.hasModules) executor.env = copyEnv();
    const events = this.events.observe();
    const observer: Observer = {
      ...events,
      handlerEnd(step, row) {
        executor.noteEnd(step, row);
        events.handlerEnd?.(step, row);
      },
    };
    const record = watchdog?.follow(handlers, cause, times);
    const { policy } = this.#settings;
    this.#run = new Run(handlers, {
      clock,
      executor,
      observer,
      record,
      reason,
      trigger,
      policy,
      ...times,
    });
    void this.#run.finished.then(() => {
      if (this.#state === 'running') this.#state = 'finished';
    });
    return this.#run;
  }

  async #runNonTerminating(handlers: Handler[], cause: Cause): Promise<void> {
    const { policy, reporter } = this.#settings;
    this.#exitListener.attach();
    const world = {
      executor: this.#executors,
      observer: this.events.observe(),
      policy: { ...policy },
    };
    const failures = await runNonTerminating(handlers, cause, world);
    if (failures.length === 0) return;
    if (reporter !== false) write(2, formatFailures(failures));
    this.#behaviour.onNonTerminatingFailure?.(failures);
  }

  #checkNotDisposed(): void {
    if (!this.#disposal || this.#state === 'ending') return;
    throw createError(
      'ERR_LASTRITES_DISPOSED',
      'This instance has been disposed. Call createShutdown() for a new one.',
    );
  }
}
