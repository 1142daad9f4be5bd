import { isLeftForDeath } from '../../src/executors/after-death.js';
import { killStandby } from '../../src/executors/child.js';
import type { Executors } from '../../src/executors/executors.js';
import { awaitExitListeners } from '../../src/executors/exit-listeners.js';
import { Spool } from '../../src/executors/spool.js';
import type { HandlerReport } from '../../src/plan/report-types.js';
import type { Step } from '../../src/plan/types.js';
import type { Call, Execution, Executor, ExitListenersResult, Job } from '../../src/run/ports.js';
import { clock, settleBy } from '../../src/runtime/clock.js';
import type { DirectOutput } from '../../src/runtime/direct-output.js';
import { describeInterruption, describeTimeout } from '../../src/runtime/error-info.js';
import { tryCall } from '../../src/runtime/errors.js';
import { readThreadStack } from '../../src/runtime/reach-thread.js';
import { EXIT_CALLED } from '../../src/runtime/trap-exit.js';
import { SILENCE_MS, TIMER_JITTER_MS } from '../../src/timing.js';
import type { EntryOf, HandlerRecord, JournalReader } from './journal-reader.js';
import { MAIN_STUCK, type MainThreadLink } from './main-thread-link.js';
import { RemoteFunctions } from './remote-functions.js';

/** Between two looks for the result of an attempt that the main thread started. */
const POLL_MS = 3;

/**
 * Where a rescue runs each handler: a function back on the main thread, an attempt that is under
 * way where it is, and any other module on the watchdog's own runners.
 */
export class RescueExecutor implements Executor {
  /** When the phase that is running ends. */
  phaseEndsAt: number;
  readonly #functions: RemoteFunctions;
  readonly #journal: JournalReader;
  readonly #executors: Executors;
  readonly #main: MainThreadLink;
  readonly #output: DirectOutput;
  /**
   * The handlers whose parts began on the main thread's runners. Those runners stay until the
   * handler ends.
   */
  readonly #begunParts: Set<number>;
  /** Settles once the main thread has relayed the output of the latest adopted attempt to end. */
  #relaying: Promise<unknown> | undefined;

  constructor(
    journal: JournalReader,
    executors: Executors,
    main: MainThreadLink,
    output: DirectOutput,
  ) {
    this.#journal = journal;
    this.#executors = executors;
    this.#main = main;
    this.#output = output;
    this.#begunParts = new Set(
      journal.listOpen().flatMap(({ step, parts }) => (parts ? step.id : [])),
    );
    this.#functions = new RemoteFunctions(main, this.findCutTime);
    this.phaseEndsAt = journal.progress.phase?.endsAt ?? Infinity;
  }

  /** Code on the main thread may overrun its handler's timeout for a moment, but not its phase. */
  readonly findCutTime = ({ timeout }: Step): number =>
    Math.min(clock.now() + timeout + SILENCE_MS, this.phaseEndsAt + TIMER_JITTER_MS);

  get width(): number {
    return this.#executors.width;
  }

  start(job: Job): Execution {
    const { step } = job.handler;
    if (step.where === 'main') return this.#functions.start(job);
    const begin = (): Call => {
      this.#cancelStandby(step);
      return job.begin();
    };
    return this.#executors.start({ ...job, begin });
  }

  adopt(job: Omit<Job, 'begin'>): Execution {
    const record = this.#journal.records.get(job.handler.step.id) as HandlerRecord;
    const dispatch = record.dispatches.get(job.part);
    if (dispatch) return this.#watch(job, record, dispatch);
    // A function, or a module whose `data` function had not returned. Either needs the event loop.
    job.end(
      this.#main.isInsideExit
        ? { status: 'failed', error: describeInterruption(EXIT_CALLED), endedAt: clock.now() }
        : {
            status: 'timeout',
            error: describeTimeout(`unfinished while ${MAIN_STUCK}`),
            endedAt: clock.now(),
          },
    );
    return { abort: () => false, kill: () => undefined };
  }

  /** The parts from before the takeover ran on the main thread's runners. */
  callExitListeners(step: Step, limit: number): Promise<ExitListenersResult> {
    return awaitExitListeners(limit, async () => {
      const own = this.#executors.pollExitListeners(step);
      const theirs =
        this.#begunParts.has(step.id) && (await this.#main.ask(['pollExitListeners', step.id]));
      return theirs ? [own, theirs] : [own];
    });
  }

  /** The run has given the handler its row. */
  noteEnd(step: Step, row: HandlerReport): void {
    this.#executors.forget(step);
    if (!isLeftForDeath(step, row)) this.#cancelStandby(step);
    if (this.#begunParts.delete(step.id)) this.#relaying = this.halt();
  }

  awaitQuiet(limit: number): Promise<unknown> {
    return Promise.all([
      settleBy(limit, Promise.all([this.#relaying, this.#main.userCode])),
      this.#output.catchUp(limit),
    ]);
  }

  /** Has the main thread stop the runners that are not wanted. Resolves with whether one is at work. */
  halt(): Promise<boolean | undefined> {
    const spared = [...this.#journal.records.values()]
      .filter(({ dispatches }) => dispatches.size > 0)
      .map(({ step }) => step.id);
    return this.#main.ask(['halt', [...spared, ...this.#begunParts]]);
  }

  /** The child that stands by for an `afterDeath` handler would run it a second time. */
  #cancelStandby({ id }: Step): void {
    const record = this.#journal.records.get(id) as HandlerRecord;
    if (record.standby?.child) killStandby(record.standby.child);
    record.standby = undefined;
  }

  /** Polls for the result of an attempt on one of the main thread's runners. */
  #watch(job: Omit<Job, 'begin'>, record: HandlerRecord, dispatch: EntryOf<'dispatch'>): Execution {
    const { source } = dispatch;
    let cancel: (() => void) | undefined;
    let stuckAt: string | undefined;
    const files = ('spools' in source && source.spools) || [];
    const spools = files.map((file, index) => new Spool(file, index === 0 ? 1 : 2));
    const stop = (): string | undefined => {
      cancel?.();
      // A main thread that has come back may have closed the files.
      for (const spool of spools) tryCall(() => spool.relayRest(this.#output));
      record.dispatches.delete(job.part);
      this.#relaying = this.halt();
      return stuckAt;
    };
    const look = (): void => {
      const result = this.#journal.findResult(dispatch);
      for (const spool of spools) tryCall(() => spool.relay(this.#output));
      if (!result) return void (cancel = clock.at(clock.now() + POLL_MS, look));
      stop();
      job.end(result);
    };
    look();
    const abort = (): boolean => {
      if ('threadId' in source && this.#main.isReachable)
        void readThreadStack(source.threadId).then((stack) => (stuckAt = stack));
      return true;
    };
    return { abort, kill: stop };
  }
}
