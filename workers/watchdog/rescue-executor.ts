import type { Executors } from '../../src/executors/executors.js';
import { failWith } from '../../src/executors/invoke.js';
import type { Step } from '../../src/plan/types.js';
import type { Call, Execution, Executor, Job, Result } from '../../src/run/ports.js';
import { clock, settleBy } from '../../src/runtime/clock.js';
import { describeTimeout } from '../../src/runtime/error-info.js';
import { tryCall } from '../../src/runtime/errors.js';
import type { DirectOutput } from './direct-output.js';
import type { EntryOf, HandlerRecord, JournalReader } from './journal-reader.js';
import type { MainThreadLink } from './main-thread-link.js';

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
  /** The handlers that have attempts on the main thread's runners, which are left to finish. */
  readonly #adopted: HandlerRecord[];
  /** Until the main thread has passed on the output of the last of those to end. */
  #relaying: Promise<unknown> | undefined;

  constructor(
    journal: JournalReader,
    executors: Executors,
    main: MainThreadLink,
    output: DirectOutput,
    adopted: HandlerRecord[],
  ) {
    this.#journal = journal;
    this.#executors = executors;
    this.#main = main;
    this.#output = output;
    this.#adopted = adopted;
  }

  get width(): number {
    return this.#executors.width;
  }

  start(job: Job): Execution {
    const { id, where } = job.handler.step;
    const record = this.#journal.records.get(id) as HandlerRecord;
    if (where === 'main') return this.#callFunction(job);
    const dispatch = record.dispatches.get(job.part);
    if (dispatch) return this.#adopt(job, record, dispatch);
    const begin = (): Call => {
      // The child that stands by would run it a second time.
      const pid = record.standby?.pid;
      if (pid && !tryCall(() => process.kill(-pid, 'SIGKILL')))
        tryCall(() => process.kill(pid, 'SIGKILL'));
      record.standby = undefined;
      const call = job.begin();
      return { ...call, attempt: call.attempt + countEarlierAttempts(record) };
    };
    return this.#executors.start({ ...job, begin });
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
    const spared = this.#adopted
      .filter(({ dispatches }) => dispatches.size > 0)
      .map(({ step }) => step.id);
    return this.#main.ask(() => this.#main.call('halt', spared));
  }

  /** It waits its turn while the main thread is in a function that has timed out. */
  #callFunction(job: Job): Execution {
    let cancel: (() => void) | undefined;
    const call = (): void => {
      if (this.#main.state !== 'waiting') {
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

  #adopt(job: Job, record: HandlerRecord, dispatch: EntryOf<'dispatch'>): Execution {
    job.begin();
    let cancel: () => void;
    const stop = (): undefined => {
      cancel();
      record.dispatches.delete(job.part);
      this.#relaying = this.halt();
    };
    const look = (): void => {
      const result = this.#journal.findResult(dispatch);
      if (!result && clock.now() < dispatch.deadline) {
        cancel = clock.at(clock.now() + POLL_MS, look);
        return;
      }
      stop();
      job.end(judgeResult(result, dispatch, 'did not finish within its time'));
    };
    cancel = clock.at(0, look);
    return { abort: () => false, kill: stop };
  }
}

export const MAIN_STUCK = 'the main thread was stuck';

/** The result if it came in time, and otherwise a timeout. */
export function judgeResult(
  result: Result | undefined,
  { deadline }: { deadline: number },
  message: string,
): Result {
  if (result && result.endedAt < deadline) return result;
  return {
    status: 'timeout',
    error: describeTimeout(message),
    endedAt: result?.endedAt ?? clock.now(),
  };
}

/** Those before the one that was under way at the takeover. */
export function countEarlierAttempts({ attempt }: HandlerRecord): number {
  return (attempt?.attempt ?? 1) - 1;
}
