import type { Executors } from '../executors/executors.js';
import type { Settings } from '../plan/options.js';
import type { Reason } from '../plan/types.js';
import type { Reporter } from '../report/reporter.js';
import type { Run } from '../run/coordinator.js';
import type { Outcome } from '../run/outcome.js';
import { timers, workerThreads } from '../runtime/builtins.js';
import { clock } from '../runtime/clock.js';
import { keepsExitCode } from '../runtime/execve.js';
import { write } from '../runtime/output.js';
import { getSharedState, PendingRuns, Risk } from '../runtime/shared-state.js';
import { WatchdogClient } from '../watchdog/client.js';
import { BEAT_INTERVAL } from '../watchdog/heartbeat.js';
import { leave } from './end-process.js';
import { assessRisk, ExitWaits } from './waits.js';

export interface ExitSequenceOptions {
  settings: Settings;
  executors: Executors;
  verdict: Reporter;
  getRun: () => Run | undefined;
  /** The outcome to save if the process exits before any run. */
  describeUnrun: () => Outcome;
}

/** The three ways from a run to the end of the process: ours, a neighbour's and the watchdog's. */
export class ExitSequence {
  /** Absent off the main thread, where the process is not ours to end. */
  readonly watchdog: WatchdogClient | undefined;
  readonly #options: ExitSequenceOptions;
  readonly #pendingRuns = new PendingRuns(getSharedState().cells);
  #ending: ExitWaits | undefined;
  #isForced = false;
  #hasSeenExit = false;

  constructor(options: ExitSequenceOptions, isWatched: boolean) {
    this.#options = options;
    const { settings, executors, verdict, getRun } = options;
    if (!isWatched || !workerThreads.isMainThread) return;
    this.watchdog = new WatchdogClient(settings, verdict.targets, {
      halt: () => {
        const risk = assessRisk(executors);
        void executors.stop();
        return risk;
      },
      judge: (outcome) =>
        verdict.judge({ ...outcome, reason: getRun()?.reason ?? { type: 'stall' } }),
      announce: (report) => verdict.announce(report),
      leave: () => this.#leaveForWatchdog(),
    });
  }

  get hasBegun(): boolean {
    return this.#ending !== undefined;
  }

  /** Commits the process to ending once `run` has finished, by `deadline`. */
  begin(run: Run, deadline: number): void {
    const ending = (this.#ending = new ExitWaits(deadline));
    this.#pendingRuns.enter();
    this.watchdog?.record({ type: 'ending', deadline, ownCode: this.#options.verdict.ownCode });
    this.watchdog?.arm();
    // This also keeps the process alive for a handler that waits on nothing.
    const heartbeat = timers.setInterval(() => this.watchdog?.beat(), BEAT_INTERVAL);
    void run.finished.then((outcome) => this.#depart(outcome, ending, heartbeat));
  }

  /** Gives up on all that is left, at the user's insistence. */
  force(run: Run): void {
    this.#isForced = true;
    this.#ending?.hurry();
    run.interrupt('sigint', 'a SIGINT forced the exit');
  }

  watchExit(isOn: boolean): void {
    const isAttached = process.listenerCount('exit', this.#onExit) > 0;
    if (isOn && !isAttached) process.prependListener('exit', this.#onExit);
    if (!isOn) process.off('exit', this.#onExit);
  }

  async #depart(outcome: Outcome, ending: ExitWaits, heartbeat: NodeJS.Timeout): Promise<void> {
    const { executors, verdict, settings } = this.#options;
    const settle = (): number =>
      verdict.settle(this.#isForced ? { ...outcome, cutBy: 'sigint' } : outcome).exitCode;
    this.watchdog?.record({ type: 'finished' });
    const stopped = ending.stop(executors);
    const { status } = verdict.settle(outcome);
    await ending.wait(verdict.reporting);
    await stopped;
    await ending.flush();

    // An instance whose run() is still going gets to finish.
    for (const peer of getSharedState().peers) peer.join(false);
    this.#pendingRuns.note(settle(), assessRisk(executors));
    this.watchdog?.record({ type: 'counted' });
    heartbeat.unref();
    if (!this.#pendingRuns.finish()) return this.watchdog?.stop();

    const { code, risk } = this.#pendingRuns;
    const isClean = code === 0 && status === 'ok';
    const { reason } = outcome;
    const signal =
      settings.reraise && isClean && reason.type === 'signal' ? reason.signal : undefined;
    const exit = (): never => leave({ code, risk, signal, deadline: ending.deadline });
    if (risk === Risk.seen && !keepsExitCode && /text|trouble/.test(verdict.targets.print)) {
      write(
        2,
        'lastrites: a thread is still in a native call; if it stays, a signal ends the process\n',
      );
    }
    // Node has a verdict of its own on a script that ends by itself: 13 for an unsettled
    // top-level await. So it may end that way, unless a handler left the event loop busy.
    if (isClean && risk === Risk.none && endsByItself(reason) && !settings.exitCode)
      callIfLoopLives(exit);
    else exit();
  }

  readonly #onExit = (): void => {
    if (getSharedState().isLeaving) return;
    this.#hasSeenExit = true;
    this.watchdog?.beat();
    const { executors, verdict, getRun, describeUnrun } = this.#options;
    const run = getRun();
    executors.flush();
    if (!run) {
      verdict.saveUnrun(describeUnrun());
    } else if (!run.outcome || this.hasBegun) {
      const { exitCode } = verdict.settle(run.interrupt('exit', 'process.exit() was called'));
      this.#pendingRuns.note(exitCode, Risk.none);
      // An unset code stays unset, for Node to fill in.
      if (this.#pendingRuns.code !== 0 || verdict.ownCode !== 0)
        process.exitCode = this.#pendingRuns.code;
    }
    const risk = run || executors.hasBusyThread ? assessRisk(executors) : Risk.none;
    if (risk === Risk.none || !workerThreads.isMainThread) return;
    void executors.stop();
    const listeners = process.rawListeners('exit');
    leave({
      code: Number(process.exitCode ?? 0),
      risk,
      deadline: this.#ending?.deadline ?? Infinity,
      exitListeners: listeners.slice(listeners.indexOf(this.#onExit) + 1),
    });
  };

  #leaveForWatchdog(): void {
    const shared = getSharedState();
    if (shared.isRescued) return;
    shared.isRescued = true;
    const { code, risk } = this.#pendingRuns;
    const deadline = this.#ending?.deadline ?? clock.now();
    // If the thread got stuck inside an exit listener, that one must not be called again.
    leave({ code, risk, deadline, exitListeners: this.#hasSeenExit ? [] : undefined });
  }
}

/** A timer alone would not do: it can fire at the end of the event loop's very last turn. */
function callIfLoopLives(callback: () => void): void {
  timers.setInterval(() => timers.setImmediate(callback).unref(), 1).unref();
}

function endsByItself(reason: Reason): boolean {
  return reason.type === 'event' && reason.event === 'beforeExit';
}
