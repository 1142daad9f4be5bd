// What has happened in a run so far. A run records entries as it goes, and a `Progress` that has
// read them lets another `Run`, on another thread, go on from the same point.
import type { HandlerReport, Report } from '../plan/report-types.js';
import type { ErrorInfo } from '../runtime/error-info.js';
import type { Allotment } from './budget.js';
import type { Result } from './ports.js';

/** A handler, or one of its parts. */
export interface TaskId {
  id: number;
  part?: number;
}

/** What is known of the iterable behind a handler's `parts`. */
export interface SourceState {
  /** How many items it is known to have. */
  count: number;
  /** Whether `count` is all of them. For an array that is known from the start. */
  isCountFinal: boolean;
  /** Nothing more is to be pulled. */
  isClosed: boolean;
  error?: ErrorInfo;
}

export interface PhaseStart extends Allotment {
  number: number;
  at: number;
}

export interface OpenAttempt {
  number: number;
  beganAt: number;
  deadline: number;
}

export type ProgressEntry =
  /** Without `app`, the application's own shutdown has begun. */
  | { type: 'app'; app?: Report['app'] }
  | { type: 'phase'; phase: PhaseStart }
  | ({ type: 'attempt'; attempt: OpenAttempt } & TaskId)
  /** The attempt has been started or queued, and has given the thread back without ending. */
  | ({ type: 'yield' } & TaskId)
  | ({ type: 'retry'; after: Result; at: number } & TaskId)
  | ({ type: 'source'; source: SourceState } & TaskId)
  | ({ type: 'row'; row: HandlerReport; isHeld?: boolean } & TaskId);

export interface TaskProgress {
  /** When the first attempt began. */
  beganAt?: number;
  /** The latest attempt. It is under way unless there is a `retry` or a `row`. */
  attempt?: OpenAttempt;
  hasYielded?: boolean;
  retry?: { after: Result; at: number };
  row?: HandlerReport;
  isHeld?: boolean;
  source?: SourceState;
  /** By index. Those that have ended are in the order of their ending. */
  parts?: Map<number, TaskProgress>;
}

export class Progress {
  app: Report['app'] | 'awaited';
  phase: PhaseStart | undefined;
  /** By the handler's id. */
  readonly handlers = new Map<number, TaskProgress>();

  apply(entry: ProgressEntry): void {
    if (entry.type === 'app') return void (this.app = entry.app ?? 'awaited');
    if (entry.type === 'phase') return void (this.phase = entry.phase);
    const task = this.#find(entry);
    if (entry.type === 'attempt') {
      task.beganAt ??= entry.attempt.beganAt;
      Object.assign(task, { attempt: entry.attempt, hasYielded: false, retry: undefined });
    } else if (entry.type === 'yield') task.hasYielded = true;
    else if (entry.type === 'retry') task.retry = entry;
    else if (entry.type === 'source') task.source = entry.source;
    else Object.assign(task, { row: entry.row, isHeld: entry.isHeld });
  }

  #find({ id, part }: TaskId): TaskProgress {
    const handler = this.handlers.get(id) ?? {};
    this.handlers.set(id, handler);
    if (part === undefined) return handler;
    const parts = (handler.parts ??= new Map<number, TaskProgress>());
    const task = parts.get(part) ?? {};
    // A Map keeps the order of insertion, so this moves the part to the end.
    parts.delete(part);
    parts.set(part, task);
    return task;
  }
}
