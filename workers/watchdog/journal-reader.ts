import type { MessagePort } from 'node:worker_threads';
import type { HandlerReport } from '../../src/plan/report-types.js';
import type { Step } from '../../src/plan/types.js';
import type { Result } from '../../src/run/ports.js';
import { workerThreads } from '../../src/runtime/builtins.js';
import type { Entry } from '../../src/watchdog/messages.js';

type EntryOf<Type> = Extract<Entry, { type: Type }>;

/** What is known of one handler. */
export interface HandlerRecord {
  step: Step;
  value?: EntryOf<'value'>;
  payload?: EntryOf<'payload'>;
  /** When its first attempt began. */
  beganAt?: number;
  attempt?: EntryOf<'attempt'>;
  yield?: EntryOf<'yield'>;
  witness?: EntryOf<'witness'>;
  /** What its thread made of the latest attempt, which the main thread may not have seen. */
  result?: Result;
  row?: HandlerReport;
}

/** The state of the run, rebuilt from the main thread's journal. */
export class JournalReader {
  readonly accounts = new Map<number, HandlerRecord>();
  /** The latest of each kind of entry that concerns the whole run. */
  readonly latest: { [Type in Entry['type']]?: EntryOf<Type> } = {};
  readonly #journal: MessagePort;

  constructor(journal: MessagePort) {
    this.#journal = journal;
  }

  get isRunning(): boolean {
    return Boolean(this.latest.start) && [...this.accounts.values()].some(({ row }) => !row);
  }

  /** When the main thread's time for what it is doing is up. */
  get dueAt(): number {
    const { phase, finished, ending } = this.latest;
    const deadline = ending?.deadline ?? Infinity;
    if (deadline !== Infinity)
      return finished || !phase ? deadline : Math.min(phase.endsAt, deadline);
    // With no deadline, the time is up once it is up for every handler that may be at work. A
    // function that has not given the thread back is the only one on it that can be.
    const open = [...this.accounts.values()].filter(
      ({ attempt, result, row }) => attempt && !result && !row,
    );
    const holder = open.find((account) => account.step.where === 'main' && !account.yield);
    const atWork = open.filter((account) => !holder || account === holder || account.step.module);
    if (atWork.length === 0) return Infinity;
    return atWork.reduce((latest, { attempt }) => Math.max(latest, attempt?.deadline ?? 0), 0);
  }

  read(): void {
    for (let entry; (entry = receive<Entry>(this.#journal));) this.#apply(entry);
    for (const account of this.accounts.values()) {
      if (account.witness) account.result ??= receive<Result>(account.witness.port);
    }
  }

  #apply(entry: Entry): void {
    if (entry.type === 'add') {
      for (const step of entry.steps) this.accounts.set(step.id, { step });
    } else if (entry.type === 'remove') {
      this.accounts.delete(entry.id);
    } else if ('id' in entry) {
      const account = this.accounts.get(entry.id);
      if (!account) return;
      if (entry.type === 'attempt') {
        account.beganAt ??= entry.at;
        account.yield = account.witness = account.result = undefined;
      }
      Object.assign(account, { [entry.type]: entry.type === 'row' ? entry.row : entry });
    } else {
      Object.assign(this.latest, { [entry.type]: entry });
    }
  }
}

function receive<Message>(port: MessagePort): Message | undefined {
  return workerThreads.receiveMessageOnPort(port)?.message as Message | undefined;
}
