import type { Executors } from '../executors/executors.js';
import type { Settings } from '../plan/options.js';
import { isText } from '../report/publish.js';
import type { Reporter } from '../report/reporter.js';
import type { Outcome } from '../run/outcome.js';
import { timers, workerThreads } from '../runtime/builtins.js';
import { callIfLoopLives } from '../runtime/clock.js';
import { HAS_EXECVE } from '../runtime/execve.js';
import { mayHaveOtherThreads } from '../runtime/other-threads.js';
import { write } from '../runtime/output.js';
import { mayHaveUnlistedJob } from '../runtime/pending-io.js';
import {
  getOurTimers,
  getSharedState,
  InspectorSessions,
  PendingRuns,
  Risk,
  Verdict,
} from '../runtime/shared-state.js';
import { BEAT_INTERVAL_MS } from '../timing.js';
import type { AppShutdown } from '../waiting/app-shutdown.js';
import type { FollowedWork } from '../waiting/followed-work.js';
import { callSignalExitHooks } from '../triggers/signal-exit.js';
import type { Watchdog } from '../watchdog/port.js';
import { endProcess } from './end-process.js';
import type { ExitFacts } from './facts.js';
import type { ExitSteps, Lifecycle } from './lifecycle.js';
import { endsByItself, hasWorkToWaitFor, linger, type LingerOptions } from '../waiting/linger.js';
import { decideResumption, type Departure } from './resumption.js';
import { assessRisk, ExitWaits } from './waits.js';

const EXIT_UNSETTLED_AWAIT = 13;

export interface ExitSequenceOptions {
  settings: Settings;
  executors: Executors;
  reporter: Reporter;
  facts: ExitFacts;
  app: AppShutdown;
  functions: FollowedWork;
  watchdog: Watchdog;
  getLifecycle: () => Pick<Lifecycle, 'run' | 'commitment'>;
}

/** The steps from the last handler to the end of the process. `Lifecycle` puts them in order. */
export class ExitSequence implements ExitSteps {
  readonly #options: ExitSequenceOptions;
  readonly #pendingRuns = new PendingRuns(getSharedState().cells);
  readonly #verdict = new Verdict(getSharedState().cells);
  readonly #sessions = new InspectorSessions(getSharedState().cells);
  readonly #waits = new ExitWaits(() => this.#deadline);
  /** Beats for the watchdog, and keeps the process alive for a handler that waits on nothing. */
  #heartbeat: NodeJS.Timeout | undefined;
  #threadsStopped: Promise<void> | undefined;

  constructor(options: ExitSequenceOptions) {
    this.#options = options;
  }

  get #deadline(): number {
    return this.#options.getLifecycle().commitment?.deadline ?? Infinity;
  }

  get #isForced(): boolean {
    return this.#options.getLifecycle().commitment?.isForced === true;
  }

  begin(): void {
    const { watchdog } = this.#options;
    this.#heartbeat = timers.setInterval(() => watchdog.beatOrPark(), BEAT_INTERVAL_MS);
    getOurTimers().add(this.#heartbeat);
  }

  /** An empty event loop is how some applications end, so our heartbeat must not hold it meanwhile. */
  async awaitApp(limit: number, isDone?: () => boolean): Promise<boolean> {
    this.#heartbeat?.unref();
    const hasEnded = await this.#options.app.wait(limit, isDone);
    this.#heartbeat?.ref();
    if (!hasEnded) this.#options.facts.noteAppTimeout();
    return hasEnded;
  }

  hurry(): void {
    this.#waits.hurry();
    this.#options.app.end();
    this.#options.functions.stop();
  }

  awaitOthers({ reason }: Outcome): Promise<void> | undefined {
    const { executors, app, functions, settings } = this.#options;
    this.#threadsStopped = this.#waits.stop(executors);
    const options: LingerOptions = {
      app,
      functions,
      reason,
      most: settings.linger,
      deadline: this.#deadline,
      awaitApp: (...args) => this.awaitApp(...args),
    };
    const hasWork = app.isAwaited || hasWorkToWaitFor(options);
    return hasWork && !this.#isForced ? this.#linger(options) : undefined;
  }

  report(outcome: Outcome): void {
    this.#options.reporter.settle(outcome);
  }

  async flush(): Promise<void> {
    await this.#waits.wait(this.#options.reporter.reporting);
    await this.#threadsStopped;
    if (await this.#waits.flush()) this.#options.facts.noteCutWrites();
    for (const peer of getSharedState().peers) peer.join(false);
    // Last of all. An application that ran on would find its temporary files and its children gone.
    if (this.#options.app.signalForHooks) await this.#callHooks();
    this.#heartbeat?.unref();
    this.#verdict.note(0, assessRisk(this.#options.executors, 'pool'));
  }

  count(): boolean {
    this.#noteCode();
    return this.#options.watchdog.finishRun();
  }

  leave(outcome: Outcome): void {
    const { reporter, settings } = this.#options;
    const { code, risk } = this.#verdict;
    if (risk === Risk.seen && !HAS_EXECVE && isText(reporter.targets)) {
      write(
        2,
        'lastrites: a thread is still in a native call; if it stays, a signal ends the process\n',
      );
    }
    // A script that ends by itself is left to Node, which exits with 13 for an unsettled top-level
    // await. We end it after a run that was not clean, or if the `exitCode` option has overruled
    // the script's code, which Node would use.
    const isOverruled = settings.exitCode !== undefined && reporter.ownCode !== 0;
    if (!this.#isClean() || risk !== Risk.none || !endsByItself(outcome.reason) || isOverruled)
      return this.#end(code, risk, this.#findSignalToRaise());
    // Node 20 sets the 13 in an `exit` listener of its own, which runs after our `ExitListener`.
    process.once('exit', () => {
      if (process.exitCode === EXIT_UNSETTLED_AWAIT)
        process.exitCode = reporter.settle(outcome).exitCode;
    });
    // Our handlers have revived the loop, so Node would emit `beforeExit` once more than without
    // us.
    process.removeAllListeners('beforeExit');
    callIfLoopLives(() => this.#end(reporter.ownCode, risk));
  }

  leaveAfterRescue(): void {
    // The watchdog asks for this exit both by a call and by `Parking#release`, and both can arrive.
    const shared = getSharedState();
    if (shared.isRescued) return;
    shared.isRescued = true;
    const { code, risk } = this.#verdict;
    this.#options.reporter.amend(code);
    this.#end(code, risk);
  }

  leaveAfterFailedExit(): never {
    const { reporter } = this.#options;
    reporter.amend(reporter.ownCode);
    this.#end(reporter.ownCode, Risk.suspected);
  }

  prepareToResume(): Departure | undefined {
    const { executors, reporter, watchdog } = this.#options;
    const { run, commitment } = this.#options.getLifecycle();
    const wasHandedOver = watchdog.owner === 'watchdog';
    executors.flush();
    if (commitment && !wasHandedOver) this.#noteCode();
    const { code, departure } = decideResumption({
      isMainThread: workerThreads.isMainThread,
      isCommitted: commitment !== undefined,
      wasHandedOver,
      mayHang: run !== undefined || executors.hasUnjoinedThread,
      ownCode: reporter.ownCode,
      verdict: this.#verdict,
      signal: this.#findSignalToRaise(),
      assessRisk: () => assessRisk(executors, 'poolAfterLoop'),
      isInspected: () => this.#sessions.isAnyOpen,
    });
    if (code !== undefined) process.exitCode = code;
    if (!departure && workerThreads.isMainThread) this.#guardJoins();
    return departure;
  }

  leaveInsideExit({ risk, signal, stopsRunners }: Departure): never {
    if (stopsRunners) void this.#options.executors.stop();
    this.#end(Number(process.exitCode ?? 0), risk, signal);
  }

  /** Starts the killer if the exit will join threads that are not ours, which may never stop. */
  #guardJoins(): void {
    if (this.#deadline !== Infinity && (mayHaveOtherThreads() || mayHaveUnlistedJob()))
      this.#options.watchdog.startLastResort();
  }

  #noteCode(): void {
    this.#verdict.note(this.#options.reporter.report?.exitCode ?? 0, Risk.none);
  }

  #end(code: number, risk: Risk, signal?: NodeJS.Signals): never {
    if (risk === Risk.none) this.#guardJoins();
    endProcess({
      code,
      risk,
      signal,
      guard: () => this.#options.watchdog.guardExit(risk, this.#deadline),
      onNewCode: (final) => this.#options.reporter.amend(final),
      isInspected: () => getSharedState().isRescued || this.#sessions.isAnyOpen,
    });
  }

  #isClean(): boolean {
    return this.#options.reporter.report?.status === 'ok' && this.#verdict.code === 0;
  }

  /** Under `reraise`, the signal that started a clean run. */
  #findSignalToRaise(): NodeJS.Signals | undefined {
    const reason = this.#options.getLifecycle().run?.reason;
    const isWanted = this.#options.settings.reraise && this.#isClean();
    return isWanted && reason?.type === 'signal' ? reason.signal : undefined;
  }

  async #linger(options: LingerOptions): Promise<void> {
    await this.#threadsStopped;
    // An application that has overrun its share has what is left of the deadline.
    if (options.app.isAwaited) await this.awaitApp(options.deadline);
    if (options.app.isAwaited) options.app.end();
    this.#options.facts.noteLinger(await linger(options));
  }

  /** Under `afterApp`, signal-exit's hooks are told of the signal. Otherwise they hear of the exit. */
  async #callHooks(): Promise<void> {
    const { app, facts } = this.#options;
    // With more than one run pending, another instance's handlers are still at work.
    if (!app.signalForHooks || this.#isForced || this.#pendingRuns.count > 1) return;
    if (!callSignalExitHooks(app.signalForHooks)) return;
    // A hook has taken it on itself to end the process.
    app.goFirst();
    if (!(await this.awaitApp(this.#deadline))) facts.noteHookTimeout();
    app.end();
  }
}
