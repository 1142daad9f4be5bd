import type { Executors } from '../executors/executors.js';
import type { Settings } from '../plan/options.js';
import type { Report } from '../plan/report-types.js';
import type { Reason } from '../plan/types.js';
import { isText } from '../report/publish.js';
import type { Reporter } from '../report/reporter.js';
import type { Run } from '../run/coordinator.js';
import type { Outcome } from '../run/outcome.js';
import { timers, workerThreads } from '../runtime/builtins.js';
import { callIfLoopLives } from '../runtime/clock.js';
import { HAS_EXECVE } from '../runtime/execve.js';
import { isInsideHost } from '../runtime/host-mark.js';
import { write } from '../runtime/output.js';
import { getSharedState, PendingRuns, Risk } from '../runtime/shared-state.js';
import { EXIT_CALLED } from '../runtime/trap-exit.js';
import { BEAT_INTERVAL_MS } from '../timing.js';
import type { AppShutdown } from '../triggers/app-shutdown.js';
import { awaitHandovers, WatchdogClient } from '../watchdog/client.js';
import { endProcess } from './end-process.js';
import { linger, type Lingering } from './linger.js';
import { assessRisk, ExitWaits } from './waits.js';

export interface ExitSequenceOptions {
  settings: Settings;
  executors: Executors;
  reporter: Reporter;
  app: AppShutdown;
  hearsSignals: boolean;
}

/** A process that is committed to ending. */
interface Ending {
  run: Run;
  waits: ExitWaits;
  /** Beats for the watchdog, and keeps the process alive for a handler that waits on nothing. */
  heartbeat: NodeJS.Timeout;
  lingering?: Lingering;
  isCounted?: boolean;
  isExiting?: boolean;
}

/**
 * From the last handler to the end of the process. The run is reported and counted, and the last
 * instance to be counted ends the process. There are three entrances:
 *
 * - `begin`: the run finishes here, and the event loop turns for the waits;
 * - `insideExit`: somebody has called `process.exit()`, and the watchdog finishes the run;
 * - the watchdog's `exit` call: it has taken the run from a stuck main thread and finished it.
 */
export class ExitSequence {
  /** Absent off the main thread, where the process is not ours to end. */
  readonly watchdog: WatchdogClient | undefined;
  readonly #options: ExitSequenceOptions;
  readonly #pendingRuns = new PendingRuns(getSharedState().cells);
  /** From `begin` on. */
  #ending: Ending | undefined;

  constructor(options: ExitSequenceOptions) {
    this.#options = options;
    if (isInsideHost() || !workerThreads.isMainThread) return;
    this.watchdog = new WatchdogClient({
      ...options,
      force: () => this.force(),
      exit: () => this.#afterRescue(),
    });
  }

  /** Commits the process to ending once `run` has finished, by `deadline`. */
  begin(run: Run, deadline: number): void {
    const heartbeat = timers.setInterval(() => this.watchdog?.beatOrPark(), BEAT_INTERVAL_MS);
    const ending = (this.#ending = { run, heartbeat, waits: new ExitWaits(deadline) });
    this.#options.app.work.deadline = deadline;
    if (this.watchdog) this.watchdog.arm(deadline);
    else this.#pendingRuns.enter();
    void run.finished.then((outcome) => this.#afterRun(outcome, ending));
  }

  /** Under `afterApp`, after `begin`: resolves when the handlers are to start. */
  async awaitApp(): Promise<void> {
    const ending = this.#ending as Ending;
    const { app } = this.#options;
    const hasEnded = await letLoopEmpty(ending, app.wait(ending.run.awaitApp()));
    app.end();
    ending.run.endApp(hasEnded ? 'ok' : 'timeout');
    if (!ending.isExiting) this.watchdog?.journal.sendValues();
  }

  setDeadline(deadline: number): void {
    if (this.#ending) this.#ending.waits.deadline = deadline;
    this.watchdog?.arm(deadline);
  }

  /** Gives up on all that is left, at the user's insistence. */
  force(): void {
    this.#ending?.waits.force();
    this.#ending?.run.interrupt('sigint', 'a SIGINT forced the exit');
    this.#options.app.end();
  }

  /** Every instance does this before any of them goes on to `insideExit`. */
  prepareExit(mayFinish: boolean): void {
    if (!this.#ending || this.#ending.isExiting) return;
    this.#ending.isExiting = true;
    // A main thread that has lost the run does not come back from this.
    this.watchdog?.beatOrPark();
    this.#ending.run.endApp('ok');
    if (mayFinish) this.#options.executors.endIdleFunctions();
    if (mayFinish && !this.#ending.run.outcome) this.watchdog?.handOver();
    // A run that has finished is counted now, or its watchdog would take the wait for a stall.
    if (this.#ending.run.outcome && !this.#ending.isCounted)
      this.#count(this.#ending.run.outcome, Risk.none);
  }

  /** Returns if that `process.exit()` can safely go on. */
  insideExit(hasRun: boolean): void {
    const { executors, reporter } = this.#options;
    awaitHandovers();
    const wasHandedOver = this.watchdog?.owner === 'watchdog';
    executors.flush();
    if (this.#ending) {
      if (!wasHandedOver) this.#count(this.#ending.run.interrupt('exit', EXIT_CALLED), Risk.none);
      // An unset code stays unset, for Node to fill in.
      const { code } = this.#pendingRuns;
      if (code !== 0 || reporter.ownCode !== 0) process.exitCode = code;
    }
    const mayHang = hasRun || executors.hasUnjoinedThread;
    const risk = wasHandedOver
      ? this.#pendingRuns.risk
      : mayHang
        ? assessRisk(executors, 'poolAfterLoop')
        : Risk.none;
    const signal = this.#findSignalToRaise();
    if ((risk === Risk.none && !signal) || !workerThreads.isMainThread) return;
    if (!wasHandedOver) void executors.stop();
    this.#end(Number(process.exitCode ?? 0), risk, signal);
  }

  /** An `exit` listener has thrown, and the event loop will not run a shutdown any more. */
  afterExitFailed(): never {
    const { reporter } = this.#options;
    reporter.amend(reporter.ownCode);
    this.#end(reporter.ownCode, Risk.suspected);
  }

  #end(code: number, risk: Risk, signal?: NodeJS.Signals): never {
    const { reporter } = this.#options;
    const deadline = this.#ending?.waits.deadline ?? Infinity;
    const onNewCode = (final: number): void => reporter.amend(final);
    endProcess({
      code,
      risk,
      signal,
      deadline,
      onNewCode,
      isInspected: getSharedState().isRescued,
    });
  }

  /** Under `reraise`, the signal that started a clean run. */
  #findSignalToRaise(): NodeJS.Signals | undefined {
    const { settings, reporter } = this.#options;
    const reason = this.#ending?.run.reason;
    const isClean = reporter.status === 'ok' && this.#pendingRuns.code === 0;
    return settings.reraise && isClean && reason?.type === 'signal' ? reason.signal : undefined;
  }

  async #afterRun(outcome: Outcome, ending: Ending): Promise<void> {
    const { executors, reporter, settings, app } = this.#options;
    const { waits, heartbeat } = ending;
    this.watchdog?.journal.record({ type: 'finished' });
    const stopped = waits.stop(executors);
    if (app.work.hasStarted && !waits.isForced) await stopped.then(() => this.#linger(ending));
    const { status } = this.#settle(outcome);
    await waits.wait(reporter.reporting);
    await stopped;
    await waits.flush();

    // An instance whose run() is still going gets to finish.
    for (const peer of getSharedState().peers) peer.join(false);
    heartbeat.unref();
    if (!this.#count(outcome, assessRisk(executors, 'pool'))) return;

    const { code, risk } = this.#pendingRuns;
    const { reason } = outcome;
    const isClean = code === 0 && status === 'ok';
    if (risk === Risk.seen && !HAS_EXECVE && isText(reporter.targets)) {
      write(
        2,
        'lastrites: a thread is still in a native call; if it stays, a signal ends the process\n',
      );
    }
    // Node has a verdict of its own on a script that ends by itself: 13 for an unsettled
    // top-level await. So it may end that way, unless a handler left the event loop busy.
    if (!isClean || risk !== Risk.none || !endsByItself(reason) || settings.exitCode)
      return this.#end(code, risk, this.#findSignalToRaise());
    // Our handlers have revived the loop, so Node would call these once more than without us.
    process.removeAllListeners('beforeExit');
    callIfLoopLives(() => this.#end(reporter.ownCode, risk));
  }

  #afterRescue(): void {
    // The request can reach this thread in two ways at once.
    const shared = getSharedState();
    if (shared.isRescued) return;
    shared.isRescued = true;
    const { code, risk } = this.#pendingRuns;
    this.#options.reporter.amend(code);
    this.#end(code, risk);
  }

  async #linger(ending: Ending): Promise<void> {
    const { app, settings, reporter } = this.#options;
    const { deadline } = ending.waits;
    const options = {
      most: settings.linger,
      deadline,
      endsByItself: endsByItself(ending.run.reason),
    };
    const { complaint, ...facts } = await letLoopEmpty(ending, linger(app, options));
    ending.lingering = facts;
    if (complaint && reporter.targets.print !== 'json') write(2, complaint);
  }

  #settle(outcome: Outcome): Report {
    const { waits, lingering } = this.#ending ?? {};
    return this.#options.reporter.settle({
      ...outcome,
      ...lingering,
      cutBy: waits?.isForced ? 'sigint' : outcome.cutBy,
    });
  }

  /** Adds this run to the process's verdict. Returns whether no other is pending. */
  #count(outcome: Outcome, risk: Risk): boolean {
    this.#pendingRuns.note(this.#settle(outcome).exitCode, risk);
    if (!this.#ending || this.#ending.isCounted) return false;
    this.#ending.isCounted = true;
    this.watchdog?.journal.record({ type: 'counted' });
    const isLast = this.#pendingRuns.finish();
    if (!isLast) void this.watchdog?.stop();
    return isLast;
  }
}

/** An empty event loop is how some applications end, so our heartbeat must not hold it meanwhile. */
async function letLoopEmpty<Value>({ heartbeat }: Ending, wait: Promise<Value>): Promise<Value> {
  heartbeat.unref();
  return wait.finally(() => heartbeat.ref());
}

function endsByItself(reason: Reason): boolean {
  return reason.type === 'event' && reason.event === 'beforeExit';
}
