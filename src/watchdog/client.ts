import type { Executors } from '../executors/executors.js';
import { failToSend } from '../executors/runner.js';
import type { Settings } from '../plan/options.js';
import { describeReason } from '../plan/reason.js';
import { seal } from '../plan/payload/seal.js';
import type { Cause, Handler, Payload, Reason } from '../plan/types.js';
import type { Reporter } from '../report/reporter.js';
import type { ProgressEntry } from '../run/progress.js';
import { timers, workerThreads } from '../runtime/builtins.js';
import { clock } from '../runtime/clock.js';
import { describeError } from '../runtime/error-info.js';
import { watchThreads } from '../runtime/other-threads.js';
import {
  getCallEnds,
  getSharedState,
  Parking,
  PendingRuns,
  type Risk,
} from '../runtime/shared-state.js';
import { findLogFiles } from '../runtime/stdio.js';
import { SILENCE_MS, WATCHDOG_TICK_MS } from '../timing.js';
import { awaitHandovers, createCalls, makeCall, park } from './calls.js';
import { getStallInterval, Heartbeat, type RunOwner } from './heartbeat.js';
import { LastResort } from './last-resort.js';
import { Journal } from './journal.js';
import type {
  Entry,
  MainThreadCall,
  MainThreadCalls,
  WatchdogData,
  WatchdogNotice,
} from './messages.js';
import { avoidNestedWaits } from './nested-wait.js';
import type { RunTimes, Watchdog } from './port.js';
import { SignalState } from './signal-state.js';
import { CAN_HEAR_SIGNALS, startWatchdog, type WatchdogThread } from './thread.js';

/** A watchdog that has not taken an offered run after this long has failed to start. */
const OFFER_MS = 2000;

export interface WatchdogOptions {
  settings: Settings;
  executors: Executors;
  reporter: Reporter;
  /** Whether the watchdog may hear signals itself. */
  hearsSignals: boolean;
  isUnderTest: boolean;
  /** The watchdog has heard a further Ctrl+C. */
  force(): void;
  /** Ends the process once the watchdog has finished the run. */
  exit(): void;
}

/** The main thread's side of the watchdog: it keeps the journal and the heartbeat, and answers. */
export class WatchdogClient implements Watchdog {
  readonly #heartbeat = new Heartbeat();
  readonly signals = new SignalState(this.#heartbeat);
  readonly awaitHandovers = awaitHandovers;
  readonly #journal: Journal;
  readonly #lastResort = new LastResort();
  readonly #options: WatchdogOptions;
  readonly #pendingRuns = new PendingRuns(getSharedState().cells);
  readonly #parking = new Parking(getSharedState().cells);
  readonly #calls: MainThreadCalls;
  readonly #hearsSignals: boolean;
  #thread: WatchdogThread | undefined;
  /** This watchdog's index in the shared state's `callEnds`. Set when its thread is started. */
  #index: number | undefined;
  #stallTimer: NodeJS.Timeout | undefined;
  #reason: Reason | undefined;
  /** How many of the watchdog's calls are being answered. Code inside one must not park again. */
  #answering = 0;
  /** While a `process.exit()` waits for the watchdog: when the run was offered. */
  #offeredAt: number | undefined;

  constructor(options: WatchdogOptions) {
    const { settings, executors, reporter } = (this.#options = options);
    const { warm, stallTimeout } = settings;
    this.#hearsSignals = options.hearsSignals && warm && CAN_HEAR_SIGNALS;
    this.#journal = new Journal({
      settings,
      executors,
      isEnding: () => this.#heartbeat.isArmed,
      beatOrPark: () => this.beatOrPark(),
      wakeWatchdog: () => this.#wake(),
    });
    const { handlers } = this.#journal;
    this.#calls = {
      ...createCalls({ handlers, executors, reporter, getReason: () => this.#getReason() }),
      resume: () => (this.#offeredAt = undefined),
      exit: () => options.exit(),
    };
    watchThreads();
    if (options.isUnderTest) this.#lastResort.waive();
    if (warm || stallTimeout !== Infinity) this.#start();
    // A main thread that is stuck before the trigger gives no notice, so the journal must be ready.
    if (this.#hearsSignals || stallTimeout !== Infinity) this.#journal.open([]);
    if (stallTimeout === Infinity) return;
    const interval = getStallInterval(stallTimeout);
    this.#stallTimer = timers.setInterval(() => this.beatOrPark(), interval).unref();
  }

  get owner(): RunOwner {
    return this.#heartbeat.owner;
  }

  async ready(): Promise<void> {
    this.#thread?.worker.ref();
    await this.#thread?.online;
    this.#thread?.worker.unref();
  }

  add(handler: Handler): void {
    this.#journal.add([handler]);
  }

  remove(handler: Handler): void {
    this.#journal.remove(handler);
  }

  hear(signal: string, isWanted: boolean): void {
    if (!this.#hearsSignals) return;
    this.signals.setWanted(signal, isWanted, () => this.#wake());
    if (isWanted || this.owner !== 'main' || this.signals.pending?.signal !== signal) return;
    // The signal came before its listener was removed, so it will never start a run.
    this.signals.pending = undefined;
    this.#heartbeat.leave(this.#pendingRuns);
    this.#lastResort.setDeadline(Infinity);
  }

  recordStart(
    handlers: Handler[],
    { reason, trigger }: Cause,
    times: RunTimes,
  ): (entry: ProgressEntry) => void {
    this.#reason = reason;
    this.#journal.open(handlers);
    this.#journal.record({ type: 'start', reason: describeReason(reason), trigger, ...times });
    return (entry) => this.#journal.record(entry);
  }

  arm(deadline: number): void {
    const { settings, reporter } = this.#options;
    const { schedule } = settings;
    this.#journal.record({ type: 'ending', deadline, ownCode: reporter.ownCode, schedule });
    this.#start();
    this.#heartbeat.enter(this.#pendingRuns);
    this.#lastResort.setDeadline(deadline);
    this.#heartbeat.arm(clock.now());
    this.#wake();
    if (this.#isInDoubt()) this.#lastResort.start();
  }

  sendValues(): void {
    this.#journal.sendValues();
  }

  recordStage(stage: 'finished' | 'counted'): void {
    this.#journal.record({ type: stage });
  }

  finishRun(): boolean {
    return this.#heartbeat.finish(this.#pendingRuns);
  }

  startLastResort(): void {
    this.#lastResort.start();
  }

  guardExit(risk: Risk, deadline: number): void {
    this.#lastResort.guardExit(risk, deadline);
  }

  handOver(): void {
    if (!this.#isAlive()) return;
    this.#offeredAt = clock.now();
    this.#heartbeat.offer();
    this.#wake();
  }

  beatOrPark(): void {
    this.#lastResort.startIfLate();
    if (this.#answering > 0 || this.#heartbeat.beat()) return;
    park(() => this.#parking.isReleased);
    this.#answering++;
    this.#options.exit();
  }

  yieldToTests(): void {
    this.#lastResort.waive();
    timers.clearInterval(this.#stallTimer);
    this.#journal.record({ type: 'underTest' });
  }

  async stop(): Promise<void> {
    // This comes first, because a thread that is being terminated cannot be asked to stop
    // listening.
    this.signals.setWanted('all', false, () => this.#wake());
    this.#lastResort.waive();
    this.#journal.close();
    timers.clearInterval(this.#stallTimer);
    // This leaves a hole, because the other watchdogs find their entries by index.
    if (this.#index !== undefined) Reflect.deleteProperty(getCallEnds(), this.#index);
    await this.#thread?.worker.terminate();
  }

  #isAlive(): boolean {
    return this.#thread !== undefined && this.#thread.worker.threadId !== -1;
  }

  /** Whether the watchdog may not be watching. Asked just before the user's code gets this thread. */
  #isInDoubt(): boolean {
    if (!this.#isAlive()) return true;
    const stage = this.#heartbeat.awaitAlert(WATCHDOG_TICK_MS);
    // A short script ends before a healthy watchdog is up, and `warm: false` starts it only now.
    const isExpected = this.#options.settings.warm && this.#reason?.type === 'signal';
    return stage === 'idle' || (stage === 'starting' && isExpected);
  }

  #getReason(): Reason {
    const signal = this.signals.pending?.signal;
    return this.#reason ?? (signal ? { type: 'signal', signal } : { type: 'stall' });
  }

  #wake(): void {
    this.#thread?.worker.postMessage('wake');
  }

  #start(): void {
    if (this.#index !== undefined) return;
    const { settings, reporter } = this.#options;
    const { schedule, stallTimeout, maxThreads, resourceLimits } = settings;
    this.#index = getCallEnds().length;
    getCallEnds().push({
      answer: () => this.#answer(),
      hold: (turn) => this.#hold(turn),
      isAwaited: () => this.#isAwaited(),
    });
    const data: WatchdogData = {
      journal: this.#journal.channel.port2,
      heartbeat: this.#heartbeat.cells,
      sharedCells: getSharedState().cells,
      signals: this.signals.buffer,
      lastResort: this.#lastResort.buffer,
      index: this.#index,
      targets: reporter.targets,
      hasCustomReporter: typeof settings.reporter === 'function',
      logFiles: findLogFiles(),
      schedule,
      stallTimeout,
      maxThreads,
      resourceLimits,
    };
    this.#thread = startWatchdog(data, this.#hearsSignals);
    this.#thread?.worker
      .on('message', (notice: WatchdogNotice) => notice === 'force' && this.#options.force())
      .on('exit', () => {
        this.signals.clearWatched();
        if (this.#heartbeat.isArmed) this.#lastResort.start();
      })
      .unref();
  }

  #hold(turn: number): void {
    // This thread is parked already, and may be in the middle of answering a call. Parking on top
    // of that call would block it.
    if (getSharedState().isParked && !this.#parking.isReleased) return;
    avoidNestedWaits();
    park(() => this.#heartbeat.holdTurn > turn);
  }

  #isAwaited(): boolean {
    if (this.#offeredAt === undefined) return false;
    if (clock.now() > this.#offeredAt + SILENCE_MS) this.#lastResort.start();
    const isStale = clock.now() > this.#offeredAt + OFFER_MS && this.#heartbeat.withdraw();
    if (isStale) this.#offeredAt = undefined;
    return !isStale;
  }

  /**
   * Whether `vm` has to hear a further Ctrl+C in the watchdog's place. In a rescue a function runs
   * inside an inspector request, which no other request can interrupt.
   */
  #needsSigintBreak(): boolean {
    return this.#offeredAt === undefined && this.signals.isWanted('SIGINT');
  }

  #answer(): void {
    const port = this.#journal.channel.port1;
    this.#options.executors.flush();
    for (let received; (received = workerThreads.receiveMessageOnPort(port));) {
      const call = received.message as MainThreadCall;
      const { serial, name, args } = call;
      this.#answering++;
      try {
        const value = makeCall(
          this.#calls,
          call,
          name === 'callFunction' && this.#needsSigintBreak(),
        );
        const step = name === 'read' && this.#journal.handlers.get(args[0] as number)?.step;
        const sealed = step ? seal(value as Payload, step) : undefined;
        const answer: Entry = { type: 'answer', serial, value: sealed ?? value };
        port.postMessage(answer, sealed?.transfer);
      } catch (thrown) {
        const isClone = describeError(thrown).name === 'DataCloneError';
        const error = isClone ? failToSend(thrown, args[1] as number).error : describeError(thrown);
        port.postMessage({ type: 'answer', serial, error } satisfies Entry);
      } finally {
        this.#answering--;
      }
    }
  }
}
