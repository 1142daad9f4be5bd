import type { Executors } from '../../src/executors/executors.js';
import { failWith } from '../../src/executors/invoke.js';
import type { Step } from '../../src/plan/types.js';
import type { Call, Execution, Executor, Job, Result } from '../../src/run/ports.js';
import { clock, settleBy } from '../../src/runtime/clock.js';
import { describeInterruption, describeTimeout } from '../../src/runtime/error-info.js';
import { readThreadStack } from '../../src/runtime/inspector.js';
import { killGroup } from '../../src/runtime/kill-group.js';
import { EXIT_CALLED } from '../../src/runtime/trap-exit.js';
import type { DirectOutput } from './direct-output.js';
import type { EntryOf, HandlerRecord, JournalReader } from './journal-reader.js';
import type { MainThreadLink } from './main-thread-link.js';

export const MAIN_STUCK = 'the main thread was stuck';

/** Between two looks at what the main thread, or an attempt that it started, is doing. */
const POLL_MS = 3;

/**
 * Where a rescue runs each handler: a function back on the main thread, an attempt that is under
 * way where it is, and any other module on the watchdog's own runners.
 */
export class RescueExecutor implements Executor {
  readonly #journal: JournalReader;
  readonly #executors: Executors;
  readonly #main: MainThreadLink;
  readonly #output: DirectOutput;
  /** Until the main thread has passed on the output of the last adopted attempt to end. */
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
  }

  get width(): number {
    return this.#executors.width;
  }

  start(job: Job): Execution {
    const { step } = job.handler;
    if (step.where === 'main') return this.#callFunction(job);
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
      this.#main.state === 'insideExit'
        ? { status: 'failed', error: describeInterruption(EXIT_CALLED), endedAt: clock.now() }
        : {
            status: 'timeout',
            error: describeTimeout(`unfinished while ${MAIN_STUCK}`),
            endedAt: clock.now(),
          },
    );
    return { abort: () => false, kill: () => undefined };
  }

  finishParts(step: Step): Promise<Result | undefined> | undefined {
    return this.#executors.finishParts(step);
  }

  awaitOutput(limit: number): Promise<unknown> {
    return Promise.all([
      this.#relaying && settleBy(limit, this.#relaying),
      this.#output.catchUp(limit),
    ]);
  }

  /** Has the main thread stop the runners that are not wanted. Resolves with whether one is at work. */
  halt(): Promise<boolean | undefined> {
    const spared = [...this.#journal.records.values()]
      .filter(({ dispatches }) => dispatches.size > 0)
      .map(({ step }) => step.id);
    return this.#main.ask(() => this.#main.call('halt', spared));
  }

  /** The child that stands by for an `afterDeath` handler would run it a second time. */
  #cancelStandby({ id }: Step): void {
    const record = this.#journal.records.get(id) as HandlerRecord;
    if (record.standby?.pid) killGroup(record.standby.pid);
    record.standby = undefined;
  }

  /** The call waits its turn while the main thread is in a function that has timed out. */
  #callFunction(job: Job): Execution {
    let cancel: (() => void) | undefined;
    const call = (): void => {
      if (this.#main.state !== 'insideExit' && job.endsAt !== Infinity) {
        cancel = clock.at(clock.now() + POLL_MS, call);
        return;
      }
      const { reason: _mainHasIt, ...facts } = job.begin();
      this.#main.call('callFunction', job.handler.step.id, facts).then(
        (result) => job.end(result),
        (error: unknown) => job.end(failWith(error)),
      );
    };
    call();
    const kill = (): undefined => {
      cancel?.();
    };
    return { abort: () => false, kill };
  }

  /** Polls for the result of an attempt on one of the main thread's runners. */
  #watch(job: Omit<Job, 'begin'>, record: HandlerRecord, dispatch: EntryOf<'dispatch'>): Execution {
    const { source } = dispatch;
    let cancel: (() => void) | undefined;
    let stuckAt: string | undefined;
    const stop = (): string | undefined => {
      cancel?.();
      record.dispatches.delete(job.part);
      this.#relaying = this.halt();
      return stuckAt;
    };
    const look = (): void => {
      const result = this.#journal.findResult(dispatch);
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
