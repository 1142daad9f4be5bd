import type { Executors } from '../executors/executors.js';
import type { Settings } from '../plan/options.js';
import type { Report } from '../plan/report-types.js';
import type { Reason } from '../plan/types.js';
import { isText } from '../report/publish.js';
import type { Reporter } from '../report/reporter.js';
import type { Run } from '../run/coordinator.js';
import type { Outcome } from '../run/outcome.js';
import { timers, workerThreads } from '../runtime/builtins.js';
import { HAS_EXECVE } from '../runtime/execve.js';
import { isInsideHost } from '../runtime/host-mark.js';
import { escapeText, write } from '../runtime/output.js';
import { getSharedState, PendingRuns, Risk } from '../runtime/shared-state.js';
import { EXIT_CALLED } from '../runtime/trap-exit.js';
import { BEAT_INTERVAL_MS } from '../timing.js';
import type { ListenerWork } from '../triggers/listener-work.js';
import { awaitHandovers, WatchdogClient } from '../watchdog/client.js';
import { endProcess } from './end-process.js';
import { assessRisk, ExitWaits } from './waits.js';

export interface ExitSequenceOptions {
  settings: Settings;
  executors: Executors;
  reporter: Reporter;
  listenerWork: ListenerWork;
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
  #ending:
    | {
        run: Run;
        waits: ExitWaits;
        isCounted: boolean;
        isExiting?: boolean;
        linger?: Report['linger'];
      }
    | undefined;

  constructor(options: ExitSequenceOptions) {
    this.#options = options;
    if (isInsideHost() || !workerThreads.isMainThread) return;
    this.watchdog = new WatchdogClient({ ...options, exit: () => this.#afterRescue() });
  }

  /** Commits the process to ending once `run` has finished, by `deadline`. */
  begin(run: Run, deadline: number): void {
    const ending = (this.#ending = { run, waits: new ExitWaits(deadline), isCounted: false });
    this.#pendingRuns.enter();
    this.watchdog?.arm(deadline);
    // This also keeps the process alive for a handler that waits on nothing.
    const heartbeat = timers.setInterval(() => this.watchdog?.beatOrPark(), BEAT_INTERVAL_MS);
    void run.finished.then((outcome) => this.#afterRun(outcome, ending.waits, heartbeat));
  }

  setDeadline(deadline: number): void {
    if (this.#ending) this.#ending.waits.deadline = deadline;
    this.watchdog?.arm(deadline);
  }

  /** Gives up on all that is left, at the user's insistence. */
  force(): void {
    this.#ending?.waits.force();
    this.#ending?.run.interrupt('sigint', 'a SIGINT forced the exit');
  }

  /** Every instance does this before any of them goes on to `insideExit`. */
  prepareExit(mayFinish: boolean): void {
    if (!this.#ending || this.#ending.isExiting) return;
    this.#ending.isExiting = true;
    // A main thread that has lost the run does not come back from this.
    this.watchdog?.beatOrPark();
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
    const mayHang = hasRun || executors.hasBusyThread;
    const risk = wasHandedOver
      ? this.#pendingRuns.risk
      : mayHang
        ? assessRisk(executors)
        : Risk.none;
    if (risk === Risk.none || !workerThreads.isMainThread) return;
    if (!wasHandedOver) void executors.stop();
    this.#end(Number(process.exitCode ?? 0), risk);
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
    endProcess({ code, risk, signal, deadline, onNewCode: (final) => reporter.amend(final) });
  }

  async #afterRun(outcome: Outcome, waits: ExitWaits, heartbeat: NodeJS.Timeout): Promise<void> {
    const { executors, reporter, settings, listenerWork } = this.#options;
    this.watchdog?.record({ type: 'finished' });
    const stopped = waits.stop(executors);
    if (listenerWork.hasStarted) await this.#linger(waits);
    const { status } = this.#settle(outcome);
    await waits.wait(reporter.reporting);
    await stopped;
    await waits.flush();

    // An instance whose run() is still going gets to finish.
    for (const peer of getSharedState().peers) peer.join(false);
    heartbeat.unref();
    if (!this.#count(outcome, assessRisk(executors))) return;

    const { code, risk } = this.#pendingRuns;
    const { reason } = outcome;
    const isClean = code === 0 && status === 'ok';
    const signal =
      settings.reraise && isClean && reason.type === 'signal' ? reason.signal : undefined;
    if (risk === Risk.seen && !HAS_EXECVE && isText(reporter.targets)) {
      write(
        2,
        'lastrites: a thread is still in a native call; if it stays, a signal ends the process\n',
      );
    }
    // Node has a verdict of its own on a script that ends by itself: 13 for an unsettled
    // top-level await. So it may end that way, unless a handler left the event loop busy.
    if (isClean && risk === Risk.none && endsByItself(reason) && !settings.exitCode)
      callIfLoopLives(() => this.#end(reporter.ownCode, risk));
    else this.#end(code, risk, signal);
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

  async #linger(waits: ExitWaits): Promise<void> {
    const { listenerWork, settings, reporter } = this.#options;
    const linger = await waits.linger(listenerWork, settings.linger);
    if (this.#ending) this.#ending.linger = linger;
    if (linger?.status !== 'timeout' || reporter.targets.print === 'json') return;
    write(
      2,
      `lastrites: work that other listeners started (${escapeText(listenerWork.names.join(', '))}) was cut ` +
        `after ${Math.round(linger.duration)} ms. Raise \`linger\`, or register it as a handler.\n`,
    );
  }

  #settle(outcome: Outcome): Report {
    const { waits, linger } = this.#ending ?? {};
    return this.#options.reporter.settle({
      ...outcome,
      linger,
      cutBy: waits?.isForced ? 'sigint' : outcome.cutBy,
    });
  }

  /** Adds this run to the process's verdict. Returns whether no other is pending. */
  #count(outcome: Outcome, risk: Risk): boolean {
    this.#pendingRuns.note(this.#settle(outcome).exitCode, risk);
    if (!this.#ending || this.#ending.isCounted) return false;
    this.#ending.isCounted = true;
    this.watchdog?.record({ type: 'counted' });
    const isLast = this.#pendingRuns.finish();
    if (!isLast) void this.watchdog?.stop();
    return isLast;
  }
}

/** A timer alone would not do: it can fire at the end of the event loop's very last turn. */
function callIfLoopLives(callback: () => void): void {
  timers.setInterval(() => timers.setImmediate(callback).unref(), 1).unref();
}

function endsByItself(reason: Reason): boolean {
  return reason.type === 'event' && reason.event === 'beforeExit';
}
