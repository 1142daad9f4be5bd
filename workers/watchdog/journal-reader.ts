import type { MessagePort } from 'node:worker_threads';
import type { ResultCopy } from '../../src/executors/protocol.js';
import { listReserves, runsFor } from '../../src/plan/plan.js';
import type { HandlerReport } from '../../src/plan/report-types.js';
import type { Step } from '../../src/plan/types.js';
import { Budget } from '../../src/run/budget.js';
import type { Result } from '../../src/run/ports.js';
import { fs, workerThreads } from '../../src/runtime/builtins.js';
import { tryCall } from '../../src/runtime/errors.js';
import type { Entry } from '../../src/watchdog/messages.js';

export type EntryOf<Type> = Extract<Entry, { type: Type }>;

/** What is known of one handler. */
export interface HandlerRecord {
  step: Step;
  value?: EntryOf<'value'>;
  standby?: EntryOf<'standby'>;
  /** When its first attempt began. */
  beganAt?: number;
  attempt?: EntryOf<'attempt'>;
  yield?: EntryOf<'yield'>;
  /** The attempts that have gone to a runner and not been seen to end, by their part. */
  dispatches: Map<number | undefined, EntryOf<'dispatch'>>;
  /** How the parts that are over have ended, by their index. */
  parts: Map<number, Pick<HandlerReport, 'status' | 'error'>>;
  row?: HandlerReport;
}

/** Room for a result with a long chain of causes. */
const MAX_RESULT_BYTES = 2 ** 18;

/** The state of the run, rebuilt from the main thread's journal. */
export class JournalReader {
  readonly records = new Map<number, HandlerRecord>();
  /** The latest of each kind of entry that concerns the whole run. */
  readonly latest: { [Type in Entry['type']]?: EntryOf<Type> } = {};
  readonly #journal: MessagePort;
  readonly #threads = new Map<number, { port: MessagePort; last?: ResultCopy }>();

  constructor(journal: MessagePort) {
    this.#journal = journal;
  }

  get isRunning(): boolean {
    return Boolean(this.latest.start) && [...this.records.values()].some(({ row }) => !row);
  }

  /** When the main thread's time for what it is doing is up. */
  get dueAt(): number {
    const { phase, finished, ending } = this.latest;
    if (!ending || ending.deadline === Infinity) return this.#findLastTimeout();
    if (finished) return ending.deadline;
    return Math.min(phase?.endsAt ?? this.#findLatestStart(ending), ending.deadline);
  }

  read(): void {
    for (let entry; (entry = receive<Entry>(this.#journal));) this.apply(entry);
  }

  apply(entry: Entry): void {
    if (entry.type === 'add') {
      for (const step of entry.steps)
        this.records.set(step.id, { step, dispatches: new Map(), parts: new Map() });
    } else if (entry.type === 'remove') {
      this.records.delete(entry.id);
    } else if ('id' in entry) {
      const record = this.records.get(entry.id);
      if (record) this.#applyTo(record, entry);
    } else {
      Object.assign(this.latest, { [entry.type]: entry });
    }
  }

  /** What the runner made of an attempt, which the main thread may not have seen. */
  findResult({ source, id, attempt, part }: EntryOf<'dispatch'>): Result | undefined {
    const copy =
      'threadId' in source ? this.#readThread(source.threadId) : readResultFile(source.fd);
    return copy?.id === id && copy.attempt === attempt && copy.part === part
      ? copy.result
      : undefined;
  }

  #applyTo(record: HandlerRecord, entry: Extract<Entry, { id: number }>): void {
    if (entry.type === 'dispatch') {
      const { source } = entry;
      if ('port' in source && source.port)
        this.#threads.set(source.threadId, { port: source.port });
      record.dispatches.set(entry.part, entry);
    } else if (entry.type === 'part') {
      record.dispatches.delete(entry.part);
      record.parts.set(entry.part, { status: entry.row.status, error: entry.row.error });
    } else {
      if (entry.type === 'attempt') {
        record.beganAt ??= entry.at;
        record.yield = undefined;
        record.dispatches.clear();
      }
      Object.assign(record, { [entry.type]: entry.type === 'row' ? entry.row : entry });
    }
  }

  #readThread(threadId: number): ResultCopy | undefined {
    const thread = this.#threads.get(threadId);
    for (let copy; thread && (copy = receive<ResultCopy>(thread.port));) thread.last = copy;
    return thread?.last;
  }

  /** Before the first phase: a listener that is stuck must not cost a handler its reserve. */
  #findLatestStart({ deadline, policy }: EntryOf<'ending'>): number {
    const steps = [...this.records.values()].map(({ step }) => step);
    const phases = listReserves(steps.filter((step) => runsFor(step, this.latest.start?.trigger)));
    const later = { count: phases.length, reserves: phases.filter(Boolean) };
    const startedAt = deadline - policy.timeout;
    return later.reserves.length > 0
      ? new Budget(policy, startedAt).allot(startedAt, 0, later).endsAt
      : deadline;
  }

  /**
   * With no deadline, the time is up once it is up for every handler that may be at work. A function
   * that has not given the thread back is the only one on it that can be.
   */
  #findLastTimeout(): number {
    const open = [...this.records.values()].filter(({ attempt, dispatches, row }) => {
      const whole = dispatches.get(undefined);
      return attempt && !row && !(whole && this.findResult(whole));
    });
    const holder = open.find((record) => record.step.where === 'main' && !record.yield);
    const atWork = open.filter((record) => !holder || record === holder || record.step.module);
    if (atWork.length === 0) return Infinity;
    return atWork.reduce((latest, { attempt }) => Math.max(latest, attempt?.deadline ?? 0), 0);
  }
}

function readResultFile(fd: number | undefined): ResultCopy | undefined {
  // It may be empty, or half written.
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
