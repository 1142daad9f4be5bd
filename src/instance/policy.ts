import type { EventEmitter } from 'node:events';
import { hasExitBegun } from '../exit/exit-listener.js';
import type { Settings } from '../plan/options.js';
import { isSignal } from '../plan/triggers.js';
import type { Cause } from '../plan/types.js';
import type { ReportTargets } from '../report/publish.js';
import { os } from '../runtime/builtins.js';
import { clock, nextTurn } from '../runtime/clock.js';
import { isInsideHost } from '../runtime/host-mark.js';
import { printCrash } from '../runtime/output.js';
import { getSharedState, runAsOurs } from '../runtime/shared-state.js';
import { catchRethrows, raiseRejection } from '../triggers/crashes.js';
import { listenToLaunchers } from '../triggers/launchers.js';
import { listListeners, listOtherListeners, markAsOurs } from '../triggers/own-listeners.js';
import { watchSelfSignals } from '../triggers/self-signal.js';
import { isForTestRunner, isInsideTestRunner, watchForNodeTest } from '../triggers/test-runners.js';
import { adviseOnTrigger, EarlyFlush } from './advice.js';
import { Instance } from './instance.js';

/**
 * What `createShutdown` makes of crashes, Ctrl+C, `process.exit()`, test runners, launchers, and the
 * signals that the process sends itself. The compatible entry points have their originals' rules.
 */
export class PolicyInstance extends Instance {
  /** Each removes listeners that `Listeners` does not keep. */
  readonly #removers: (() => void)[] = [];
  readonly #earlyFlush = new EarlyFlush(this.app.work);
  readonly #hasDefaultTriggers: boolean;

  constructor(settings: Settings, { hasDefaultTriggers = false } = {}) {
    super(settings);
    this.#hasDefaultTriggers = hasDefaultTriggers;
    if (!settings.afterApp) this.#watchForEarlyFlush();
    const { triggers, stallTimeout } = settings;
    for (const name of triggers) this.listeners.setTrigger(name, true);
    if (isInsideHost()) return;
    if (triggers.length > 0) this.exitListener.attach();
    if (triggers.length > 0 || stallTimeout !== Infinity)
      this.#removers.push(watchForNodeTest(() => this.#yieldToTests()));
    if (triggers.some(isSignal))
      this.#removers.push(listenToLaunchers((cause) => this.deliver(cause)));
  }

  protected override get defaultPrint(): ReportTargets['print'] {
    return 'trouble';
  }

  protected override get hearsSignalsEarly(): boolean {
    return !isInsideTestRunner();
  }

  protected override get heardElsewhere(): readonly string[] {
    return ['exit'];
  }

  protected override hear(cause: Cause & { trigger: string }): void {
    const { trigger, argument } = cause;
    // node:test may have started after `createShutdown()`, and then this event is its to handle.
    if (isForTestRunner(trigger) && listOtherListeners(trigger).length > 0) return;
    super.hear(cause);
    if (trigger !== 'unhandledRejection' || !this.listeners.startsRun(trigger)) return;
    // Only the last instance to hear a rejection raises it, so that it is raised once.
    if (this.listeners.isLastToHear(trigger))
      raiseRejection(argument, (listeners) => this.follow(listeners, trigger));
  }

  protected override deliver(cause: Cause): void {
    const { reason, trigger } = cause;
    if (trigger === 'beforeExit' && this.watchdog.signals.pending) return;
    if (reason.type === 'crash') printCrash(reason.error);
    super.deliver(cause);
  }

  protected override trigger(cause: Cause): void {
    if (cause.reason.type === 'crash') this.#noteCrash(cause.trigger ?? '');
    const { trigger = '' } = cause;
    const isDefault = this.#hasDefaultTriggers && this.listeners.listHandlers(trigger).length === 0;
    if (isDefault && !this.lifecycle.commitment)
      this.reporter.advise(() => adviseOnTrigger(trigger));
    const isImpatient = trigger === 'SIGINT' && this.#isFurtherPress(cause);
    super.trigger(cause);
    if (isImpatient) this.lifecycle.force();
  }

  protected override prepareExit(): void {
    const isTrigger = this.listeners.has('exit') && !isForTestRunner('exit');
    if (this.lifecycle.stage === 'ending') this.#earlyFlush.noteAppEnd();
    if (this.watchdog.owner === 'main') this.executors.endIdleFunctions();
    this.lifecycle.exitCalled({ isTrigger, handsOver: true });
  }

  protected override onEnding(): void {
    watchSelfSignals((signal, isToGroup) => {
      if (!this.listeners.startsRun(signal)) return false;
      if (isToGroup && this.app.hasListened) this.watchdog.signals.noteSentToGroup(clock.now());
      this.app.noteSelfSignal(signal, this.cause?.trigger);
      if (this.app.isOver) this.#earlyFlush.noteAppEnd();
      return true;
    });
  }

  protected override onListenerChange(name: string): void {
    const startsRun = this.listeners.isHeard(name) && this.listeners.startsRun(name);
    if (name === 'uncaughtException' && startsRun)
      this.#listen('uncaughtExceptionMonitor', this.#guardCrash);
    if (!isSignal(name)) return;
    // The watchdog listens for a signal only while that signal would start the run.
    const isWanted = startsRun && !isInsideTestRunner();
    this.watchdog.hear(name, isWanted);
    if (isWanted) this.#listen('beforeExit', this.#stayForSignal);
  }

  protected override removeListeners(): void {
    super.removeListeners();
    for (const remove of this.#removers.splice(0)) remove();
  }

  #watchForEarlyFlush(): void {
    this.events.on('handlerStart', ({ name }) => {
      const step = this.plan.find(name)?.step;
      if (step?.terminate && this.app.hasListened && this.cause?.reason.type === 'signal')
        this.#earlyFlush.noteStart(step);
    });
    this.events.on('end', () => this.reporter.advise(() => this.#earlyFlush.advise()));
  }

  #listen(name: string, listener: (...args: unknown[]) => void): void {
    const emitter: EventEmitter = process;
    if (listListeners(name).includes(listener)) return;
    emitter.on(name, listener);
    this.#removers.push(() => emitter.off(name, listener));
  }

  #noteCrash(name: string): void {
    this.reporter.hasCrashed = true;
    // The crash may be that of an `exit` listener ahead of ours, and then nothing else will run.
    process.exitCode ||= 1;
    this.app.noteCrash(name);
    if (hasExitBegun()) this.lifecycle.exitFailed();
  }

  /** Whether this thread is to force the exit for a SIGINT. */
  #isFurtherPress({ isFromSystem }: Cause): boolean {
    const { run, commitment } = this.lifecycle;
    const { signals } = this.watchdog;
    if (!run || (run.outcome && !commitment)) return false;
    // A SIGINT that the process sent itself is no key press: it is how an application ends its own
    // shutdown, and how a prompt in raw mode passes Ctrl+C on.
    const { isSelfSent } = getSharedState();
    if (isSelfSent && this.app.hasListened) return false;
    // This thread may hear the signal late. The watchdog knows when it came, and tells us to force
    // the exit.
    if (isFromSystem && !isSelfSent && commitment && signals.isWatched('SIGINT')) return false;
    return signals.isFurtherPress(clock.now(), run.startedAt);
  }

  /** node:test has started a test, which may well be long and synchronous. */
  #yieldToTests(): void {
    this.watchdog.yieldToTests();
    for (const signal of Object.keys(os.constants.signals)) this.watchdog.hear(signal, false);
  }

  readonly #guardCrash = markAsOurs((_: unknown, origin: unknown): void => {
    if (this.listeners.startsRun('uncaughtException') && !isForTestRunner('uncaughtException'))
      catchRethrows(origin);
  });

  /**
   * Node ends a program that has run out of work without checking for a signal that is on its way.
   * One more turn of the event loop delivers it.
   */
  readonly #stayForSignal = markAsOurs((): void => {
    if (this.watchdog.signals.pending) void runAsOurs(nextTurn);
  });
}
