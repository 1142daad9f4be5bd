import type { MessagePort } from 'node:worker_threads';
import { readJsonLine } from '../../src/executors/child-files.js';
import type { ResultCopy } from '../../src/executors/protocol.js';
import { listReserves, runsFor } from '../../src/plan/plan.js';
import type { Schedule, Step } from '../../src/plan/types.js';
import { findLatestStart } from '../../src/run/budget.js';
import type { Result } from '../../src/run/ports.js';
import { Progress, type TaskProgress } from '../../src/run/progress.js';
import { workerThreads } from '../../src/runtime/builtins.js';
import { clock } from '../../src/runtime/clock.js';
import type { Entry, WatchdogData } from '../../src/watchdog/messages.js';
import type { SignalState } from '../../src/watchdog/signal-state.js';

export type EntryOf<Type> = Extract<Entry, { type: Type }>;

type Latest = 'environment' | 'start' | 'ending' | 'finished' | 'counted' | 'underTest';

/** A registered handler, and what the watchdog needs in order to run it or to watch it. */
export interface HandlerRecord {
  step: Step;
  value?: EntryOf<'value'>;
  standby?: EntryOf<'standby'>;
  /** The attempts that have gone to a runner and have not been seen to end, by their part. */
  dispatches: Map<number | undefined, EntryOf<'dispatch'>>;
}

/** The state of the run, rebuilt from the main thread's journal. */
export class JournalReader {
  readonly records = new Map<number, HandlerRecord>();
  readonly progress = new Progress();
  /** The latest of each kind of entry that concerns the whole process. */
  readonly latest: { [Type in Latest]?: EntryOf<Type> } = {};
  readonly signals: SignalState;
  readonly #data: WatchdogData;
  readonly #threads = new Map<number, { port: MessagePort; last?: ResultCopy }>();

  constructor(data: WatchdogData, signals: SignalState) {
    this.#data = data;
    this.signals = signals;
  }

  get schedule(): Schedule {
    return this.latest.ending?.schedule ?? this.#data.schedule;
  }

  /** How the run began, or would have if the main thread had heard the signal. Nothing for a stall. */
  get start(): Omit<EntryOf<'start'>, 'type'> | undefined {
    const arrival = this.signals.pending;
    if (this.latest.start || !arrival) return this.latest.start;
    const { signal, at } = arrival;
    const heardAfter = clock.now() - at;
    return { reason: { type: 'signal', signal }, trigger: signal, startedAt: at, heardAfter };
  }

  get isRunning(): boolean {
    return Boolean(this.latest.start) && this.listOpen().length > 0;
  }

  get deadline(): number {
    // A signal that joins a run() keeps that run's deadline.
    const from = this.isRunning ? this.latest.start?.startedAt : this.signals.pending?.at;
    return this.latest.ending?.deadline ?? (from ?? clock.now()) + this.schedule.timeout;
  }

  /** When the main thread's time for what it is doing is up. */
  get dueAt(): number {
    const { deadline, schedule } = this;
    if (deadline === Infinity) return this.#findLastTimeout();
    const open = this.listOpen();
    if (this.latest.finished || (!this.latest.ending && open.length === 0)) return deadline;
    const reserves = listReserves(open.map(({ step }) => step));
    const endsAt =
      this.progress.phase?.endsAt ??
      findLatestStart(schedule, deadline - schedule.timeout, reserves);
    return Math.min(endsAt, deadline);
  }

  read(): void {
    for (let entry; (entry = receive<Entry>(this.#data.journal));) this.#apply(entry);
  }

  /** The handlers of this run that have no row. */
  listOpen(): (HandlerRecord & TaskProgress)[] {
    const trigger = this.start?.trigger;
    return [...this.records.values()]
      .map((record) => ({ ...record, ...this.progress.handlers.get(record.step.id) }))
      .filter(({ step, row }) => !row && runsFor(step, trigger));
  }

  /** What the runner made of an attempt, which the main thread may not have seen. */
  findResult({ source, id, attempt, part }: EntryOf<'dispatch'>): Result | undefined {
    const copy =
      'threadId' in source
        ? this.#readThread(source.threadId)
        : source.fd === undefined
          ? undefined
          : readJsonLine<ResultCopy>(source.fd, 0);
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
        record?.value?.payload.port?.close();
        return void this.records.delete(entry.id);
      case 'value':
        record?.value?.payload.port?.close();
        return void Object.assign(record ?? {}, { value: entry });
      case 'standby':
        return void Object.assign(record ?? {}, { standby: entry });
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
      case 'environment':
      case 'start':
      case 'ending':
      case 'finished':
      case 'counted':
      case 'underTest':
        return void Object.assign(this.latest, { [entry.type satisfies Latest]: entry });
      case 'answer':
        // `MainThreadLink` reads those, from the takeover on.
        return;
      default:
        return entry satisfies never;
    }
  }

  #readThread(threadId: number): ResultCopy | undefined {
    const thread = this.#threads.get(threadId);
    for (let copy; thread && (copy = receive<ResultCopy>(thread.port));) thread.last = copy;
    return thread?.last;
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

function receive<Message>(port: MessagePort): Message | undefined {
  return workerThreads.receiveMessageOnPort(port)?.message as Message | undefined;
}
