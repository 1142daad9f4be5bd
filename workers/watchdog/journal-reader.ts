import type { MessagePort } from 'node:worker_threads';
import type { ResultCopy } from '../../src/executors/protocol.js';
import { listReserves, runsFor } from '../../src/plan/plan.js';
import type { Step } from '../../src/plan/types.js';
import { findLatestStart } from '../../src/run/budget.js';
import type { Result } from '../../src/run/ports.js';
import { Progress, type TaskProgress } from '../../src/run/progress.js';
import { fs, workerThreads } from '../../src/runtime/builtins.js';
import { tryCall } from '../../src/runtime/errors.js';
import type { Entry } from '../../src/watchdog/messages.js';

export type EntryOf<Type> = Extract<Entry, { type: Type }>;

/** A registered handler, and what the watchdog needs in order to run it or to watch it. */
export interface HandlerRecord {
  step: Step;
  value?: EntryOf<'value'>;
  standby?: EntryOf<'standby'>;
  /** The attempts that have gone to a runner and have not been seen to end, by their part. */
  dispatches: Map<number | undefined, EntryOf<'dispatch'>>;
}

/** Room for a result with a long chain of causes. */
const MAX_RESULT_BYTES = 2 ** 18;

/** The state of the run, rebuilt from the main thread's journal. */
export class JournalReader {
  readonly records = new Map<number, HandlerRecord>();
  readonly progress = new Progress();
  /** The latest of each kind of entry that concerns the whole process. */
  readonly latest: { [Type in Entry['type']]?: EntryOf<Type> } = {};
  readonly #journal: MessagePort;
  readonly #threads = new Map<number, { port: MessagePort; last?: ResultCopy }>();

  constructor(journal: MessagePort) {
    this.#journal = journal;
  }

  get isRunning(): boolean {
    return Boolean(this.latest.start) && this.listOpen().length > 0;
  }

  /** When the main thread's time for what it is doing is up. */
  get dueAt(): number {
    const { finished, ending } = this.latest;
    if (!ending || ending.deadline === Infinity) return this.#findLastTimeout();
    if (finished) return ending.deadline;
    return Math.min(this.progress.phase?.endsAt ?? this.#findLatestStart(ending), ending.deadline);
  }

  read(): void {
    for (let entry; (entry = receive<Entry>(this.#journal));) this.#apply(entry);
  }

  /** The handlers of this run that have no row. */
  listOpen(): (HandlerRecord & TaskProgress)[] {
    return [...this.records.values()]
      .map((record) => ({ ...record, ...this.progress.handlers.get(record.step.id) }))
      .filter(({ step, row }) => !row && runsFor(step, this.latest.start?.trigger));
  }

  /** What the runner made of an attempt, which the main thread may not have seen. */
  findResult({ source, id, attempt, part }: EntryOf<'dispatch'>): Result | undefined {
    const copy =
      'threadId' in source ? this.#readThread(source.threadId) : readResultFile(source.fd);
    return copy?.id === id && copy.attempt === attempt && copy.part === part
      ? copy.result
      : undefined;
  }

  #apply(entry: Entry): void {
    const record = 'id' in entry ? this.records.get(entry.id) : undefined;
    switch (entry.type) {
      case 'add':
        for (const step of entry.steps) this.records.set(step.id, { step, dispatches: new Map() });
        return;
      case 'remove':
        return void this.records.delete(entry.id);
      case 'value':
      case 'standby':
        return void Object.assign(record ?? {}, { [entry.type]: entry });
      case 'dispatch':
        if ('port' in entry.source && entry.source.port)
          this.#threads.set(entry.source.threadId, { port: entry.source.port });
        return void record?.dispatches.set(entry.part, entry);
      case 'retry':
      case 'row':
        record?.dispatches.delete(entry.part);
        return this.progress.apply(entry);
      case 'app':
      case 'phase':
      case 'attempt':
      case 'yield':
      case 'source':
        return this.progress.apply(entry);
      default:
        Object.assign(this.latest, { [entry.type]: entry });
    }
  }

  #readThread(threadId: number): ResultCopy | undefined {
    const thread = this.#threads.get(threadId);
    for (let copy; thread && (copy = receive<ResultCopy>(thread.port));) thread.last = copy;
    return thread?.last;
  }

  /** Before the first phase: a listener that is stuck must not cost a handler its reserve. */
  #findLatestStart({ deadline, policy }: EntryOf<'ending'>): number {
    const phases = listReserves(this.listOpen().map(({ step }) => step));
    return phases.some(Boolean) || this.progress.app
      ? findLatestStart(policy, deadline - policy.timeout, phases)
      : deadline;
  }

  /**
   * With no deadline, the time is up once it is up for every handler that may be at work. If a
   * function has not given the main thread back, no other function can be at work.
   */
  #findLastTimeout(): number {
    const open = this.listOpen().filter(({ attempt, dispatches }) => {
      const whole = dispatches.get(undefined);
      return attempt && !(whole && this.findResult(whole));
    });
    const holder = open.find(({ step, hasYielded }) => step.where === 'main' && !hasYielded);
    const atWork = open.filter((record) => !holder || record === holder || record.step.module);
    if (atWork.length === 0) return Infinity;
    return atWork.reduce((latest, { attempt }) => Math.max(latest, attempt?.deadline ?? 0), 0);
  }
}

function readResultFile(fd: number | undefined): ResultCopy | undefined {
  // The file may be empty, or half written.
  return fd === undefined
    ? undefined
    : tryCall(() => {
        const bytes = Buffer.alloc(Math.min(fs.fstatSync(fd).size, MAX_RESULT_BYTES));
        fs.readSync(fd, bytes, { position: 0 });
        return JSON.parse(bytes.toString('utf8', 0, bytes.indexOf('\n'))) as ResultCopy;
      });
}

function receive<Message>(port: MessagePort): Message | undefined {
  return workerThreads.receiveMessageOnPort(port)?.message as Message | undefined;
}
