import type { Cause, Schedule } from '../plan/types.js';
import type { Run } from '../run/coordinator.js';
import type { Outcome } from '../run/outcome.js';
import type { Clock } from '../runtime/clock.js';
import { EXIT_CALLED } from '../runtime/trap-exit.js';
import type { RunTimes, Watchdog } from '../watchdog/port.js';
import type { Departure } from './resumption.js';

/** `gated`: the run has begun, and its handlers wait for the application or for a launcher. */
export type RunStage = 'none' | 'gated' | 'running' | 'finished';

/**
 * - `ending`: the process is to be gone by the deadline.
 * - `insideExit`: somebody has called `process.exit()`, so the event loop turns no more.
 * - `counted`: the run's code is part of the process's, and another instance, or a `process.exit()`
 *   that is under way, is to end the process.
 * - `leaving`: this instance is ending the process.
 */
export type ProcessStage = 'alive' | 'disposed' | 'ending' | 'insideExit' | 'counted' | 'leaving';

export interface Commitment {
  deadline: number;
  /** A further Ctrl+C has given up on all that is left. */
  isForced: boolean;
}

/** The steps from the last handler to the end of the process. exit/sequence.ts has the real ones. */
export interface ExitSteps {
  /** Keeps the process alive, and its heartbeat going, from now on. */
  begin(): void;
  /** Resolves with whether the application's own shutdown had ended by `limit`. */
  awaitApp(limit: number): Promise<boolean>;
  /** After a forced exit: cuts the remaining waits short. */
  hurry(): void;
  /** Waits for the application's own shutdown and unawaited work. `undefined` if there is none. */
  awaitOthers(outcome: Outcome): Promise<void> | undefined;
  /** Publishes the report the first time, and corrects it after that. */
  report(outcome: Outcome): void;
  /** Waits for the reporter, the threads and the output, and tells other instances of the end. */
  flush(): Promise<void>;
  /** Adds the run to the process's verdict. Returns whether no other run is pending. */
  count(): boolean;
  leave(outcome: Outcome): void;
  leaveAfterRescue(): void;
  leaveAfterFailedExit(): void;
  /** Sets the code of the `process.exit()` that is under way. Returns nothing if that can go on. */
  prepareToResume(): Departure | undefined;
  /** Ends the process in place of that `process.exit()`. */
  leaveInsideExit(departure: Departure): void;
}

export interface LifecycleEffects {
  clock: Clock;
  schedule: Schedule;
  watchdog: Watchdog;
  exit: ExitSteps;
  createRun(cause: Cause, times: RunTimes): Run;
  /** Whether the application's own shutdown goes before the handlers. */
  isAppAwaited(): boolean;
  /**
   * How long handlers wait after this trigger, so that none blocks our answer to a launcher.
   */
  findHoldBack(cause: Cause): number;
  /** The run has begun, and no handler has. */
  onStart(cause: Cause): void;
  onLaunch(): void;
  onEnding(): void;
}

const MANUAL: Cause = { reason: { type: 'manual' } };
const EXIT: Cause = { reason: { type: 'event', event: 'exit' }, trigger: 'exit' };

/**
 * The way of one instance from a trigger to the exit. It alone calls the steps that end the process.
 * docs/architecture.md has the transitions.
 */
export class Lifecycle {
  readonly #effects: LifecycleEffects;
  #stage: ProcessStage = 'alive';
  #begun: { run: Run; cause: Cause; stage: 'gated' | 'running' } | undefined;
  #commitment: Commitment | undefined;

  constructor(effects: LifecycleEffects) {
    this.#effects = effects;
  }

  get stage(): ProcessStage {
    return this.#stage;
  }

  get runStage(): RunStage {
    return this.#begun?.run.outcome ? 'finished' : (this.#begun?.stage ?? 'none');
  }

  get run(): Run | undefined {
    return this.#begun?.run;
  }

  /** What started the run. The first cause is kept. */
  get cause(): Cause | undefined {
    return this.#begun?.cause;
  }

  /** Set once a trigger has committed the process to ending, and kept in every later stage. */
  get commitment(): Readonly<Commitment> | undefined {
    return this.#commitment;
  }

  get #isRunOpen(): boolean {
    return this.runStage === 'gated' || this.runStage === 'running';
  }

  /** Starts the run unless it has started. The process lives on, unless a signal has come. */
  startRun(): void {
    this.#advance(MANUAL, this.#effects.watchdog.signals.pending ? 'ending' : 'alive');
  }

  /** Starts the run unless it has started, and commits the process to ending. */
  trigger(cause = MANUAL): void {
    this.#advance(cause, 'ending');
  }

  /** Another instance is about to end the process. A run in progress gets to finish. */
  endIfRunning(): void {
    if (this.#isRunOpen) this.trigger();
  }

  /** Gives up on all that is left, at the user's insistence. */
  force(): void {
    if (!this.#commitment) return;
    this.#commitment.isForced = true;
    this.run?.interrupt('sigint', 'a SIGINT forced the exit');
    this.#effects.exit.hurry();
  }

  /**
   * Somebody has called `process.exit()`. Every instance hears of that before any `finishExit` is
   * called. With `handsOver` the watchdog finishes the run, which is otherwise cut short.
   */
  exitCalled({ isTrigger = false, handsOver = false }): void {
    const { watchdog } = this.#effects;
    if (this.#stage === 'insideExit' || this.#stage === 'counted') return;
    const startsRun = this.runStage === 'none' && isTrigger;
    if (startsRun || this.#isRunOpen || watchdog.signals.pending) this.#advance(EXIT, 'insideExit');
    const { run } = this;
    if (!run || !this.#commitment) return;
    // If the watchdog has taken the run, this parks the thread and never returns.
    watchdog.beatOrPark();
    if (this.#stage === 'leaving') return;
    this.#stage = 'insideExit';
    run.endApp('ok');
    // A run that has finished is counted now, or its watchdog would take the wait for a stall.
    if (run.outcome) return void this.#count(run.outcome);
    if (!handsOver) return;
    if (this.runStage === 'gated') watchdog.sendValues();
    watchdog.handOver();
  }

  /**
   * Holds the `process.exit()` until every run that was handed over has finished. Returns only if
   * that exit can safely go on.
   */
  finishExit(): void {
    const { watchdog, exit } = this.#effects;
    watchdog.awaitHandovers();
    if (watchdog.owner === 'watchdog') {
      this.#stage = 'counted';
    } else if (this.run && this.#commitment) {
      const outcome = this.run.interrupt('exit', EXIT_CALLED);
      if (this.#stage === 'insideExit') this.#count(outcome);
      // The run is counted already, but `process.exit()` may have brought a new code for the
      // report.
      else exit.report(outcome);
    }
    const departure = exit.prepareToResume();
    if (!departure) return;
    this.#takeOverExit();
    exit.leaveInsideExit(departure);
  }

  /** An `exit` listener has thrown, so the event loop will not run a shutdown any more. */
  exitFailed(): void {
    this.#takeOverExit();
    this.#effects.exit.leaveAfterFailedExit();
  }

  /** The watchdog has finished, reported and counted the run, and no other is pending. */
  rescued(): void {
    this.#stage = 'leaving';
    this.#effects.exit.leaveAfterRescue();
  }

  /** Applies a change of the schedule's `timeout` to the run in progress. */
  retime(): void {
    if (!this.run || !this.#isRunOpen) return;
    if (this.#commitment) {
      this.#commitment.deadline = this.run.startedAt + this.#effects.schedule.timeout;
      this.#effects.watchdog.arm(this.#commitment.deadline);
    }
    this.run.retime();
  }

  /** Returns false, and does nothing, during a run or once the process is ending. */
  dispose(): boolean {
    if (this.#stage !== 'alive' || this.#isRunOpen) return false;
    this.#stage = 'disposed';
    return true;
  }

  /**
   * An instance that has had no trigger keeps its stage, since the `exit` listeners that are still
   * to be called may use its `run()` or `dispose()`.
   */
  #takeOverExit(): void {
    if (this.#commitment) this.#stage = 'leaving';
  }

  #advance(given: Cause, to: 'alive' | 'ending' | 'insideExit'): void {
    if (this.#stage !== 'alive') return;
    const { clock, watchdog, schedule } = this.#effects;
    // A signal that the watchdog heard while this thread was busy came first, so it is the cause.
    const { signal, at = clock.now() } = watchdog.signals.pending ?? {};
    const cause: Cause = signal ? { reason: { type: 'signal', signal }, trigger: signal } : given;
    const isNew = !this.#begun;
    const begun = (this.#begun ??= { run: this.#createRun(cause, at), cause, stage: 'gated' });
    const { run } = begun;
    if (to !== 'alive')
      this.#commit(run, to, (run.outcome ? at : run.startedAt) + schedule.timeout);
    if (!isNew) return;
    const appEnded = this.#effects.isAppAwaited() ? this.#awaitApp(run) : undefined;
    this.#effects.onStart(cause);
    // The compatible entry points start their handlers inside the listener, as their originals do.
    if (schedule.order !== 'staggered') return this.#launch();
    void this.#passGate(cause, appEnded);
  }

  #createRun(cause: Cause, startedAt: number): Run {
    const { clock, watchdog } = this.#effects;
    const { reason } = cause;
    const isTimed = reason.type === 'signal' && watchdog.signals.isWatched(reason.signal);
    const heardAfter = isTimed ? clock.now() - startedAt : undefined;
    return this.#effects.createRun(cause, { startedAt, heardAfter });
  }

  #commit(run: Run, stage: ProcessStage, deadline: number): void {
    const { watchdog, exit } = this.#effects;
    this.#stage = stage;
    this.#commitment = { deadline, isForced: false };
    exit.begin();
    watchdog.arm(deadline);
    if (this.runStage === 'running') watchdog.sendValues();
    this.#effects.onEnding();
    void run.finished.then((outcome) => this.#afterRun(outcome));
  }

  async #awaitApp(run: Run): Promise<void> {
    run.endApp((await this.#effects.exit.awaitApp(run.beginAppWait())) ? 'ok' : 'timeout');
  }

  /**
   * Starts the handlers once the trigger's other listeners, other instances' included, have had
   * their turn. The watchdog is sent the `data` values before each thing that might block this
   * thread: the application's shutdown, and then the handlers.
   */
  async #passGate(cause: Cause, appEnded?: Promise<void>): Promise<void> {
    const { clock, watchdog } = this.#effects;
    const ms = this.#effects.findHoldBack(cause);
    const held = ms > 0 && new Promise<void>((resolve) => clock.at(clock.now() + ms, resolve));
    for (const wait of appEnded ? [held, appEnded] : [held]) {
      await wait;
      if (this.#stage === 'ending') watchdog.sendValues();
    }
    this.#launch();
  }

  #launch(): void {
    // Microtasks still run after the `exit` event of a natural end, when the watchdog has the run.
    const isOurs = this.#stage === 'alive' || this.#stage === 'ending';
    if (!this.#begun || this.runStage !== 'gated' || !isOurs) return;
    this.#begun.stage = 'running';
    void this.#begun.run.start();
    this.#effects.onLaunch();
  }

  async #afterRun(outcome: Outcome): Promise<void> {
    const { watchdog, exit } = this.#effects;
    if (this.#stage !== 'ending') return;
    watchdog.recordStage('finished');
    await exit.awaitOthers(outcome);
    exit.report(outcome);
    await exit.flush();
    if (this.#stage !== 'ending' || !this.#count(outcome)) return;
    this.#stage = 'leaving';
    exit.leave(outcome);
  }

  /** Returns whether this was the last run. */
  #count(outcome: Outcome): boolean {
    const { watchdog, exit } = this.#effects;
    exit.report(outcome);
    this.#stage = 'counted';
    watchdog.recordStage('counted');
    const isLast = exit.count();
    if (!isLast) void watchdog.stop();
    return isLast;
  }
}
