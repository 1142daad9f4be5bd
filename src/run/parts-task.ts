import type { HandlerReport } from '../plan/report-types.js';
import type { Handler, Part, PartSource } from '../plan/types.js';
import { describeError, isTimeout, type ErrorInfo } from '../runtime/error-info.js';
import { describeOverrun } from './attempt.js';
import type { PhaseTime } from './budget.js';
import { createRow, roundTime } from './outcome.js';
import type { Observer } from './ports.js';
import { describeLateStart, Task, type TaskWorld } from './task.js';

/** The longest that items are pulled in a row without a turn of the event loop. */
const MAX_BURST_MS = 5;

type Problem = Pick<HandlerReport, 'status' | 'error' | 'stuckAt'>;

/**
 * The way of a handler with `parts` through a run: a task for each item, and the one row that they
 * add up to. An item is pulled only once the one before it has gone to a thread, so there is one
 * ahead at most.
 */
export class PartsTask {
  readonly handler: Handler;
  readonly row: HandlerReport;
  state: Task['state'] = 'waiting';
  readonly #world: TaskWorld;
  readonly #source: PartSource;
  readonly #counts = { ok: 0, failed: 0, unfinished: 0 };
  readonly #running = new Set<Task>();
  /** What is happening to the next item. */
  #next: 'wanted' | 'pulling' | Part | 'queued' | 'none' | 'closed' = 'wanted';
  /** The phase's time, and from the first part on, no more than the handler's timeout. */
  #time!: PhaseTime;
  #beganAt = 0;
  #turnedAt = 0;
  #hasBegunPart = false;
  #problem: Problem | undefined;
  #cancelTimer: (() => void) | undefined;
  #onDone: (() => void) | undefined;

  constructor(handler: Handler, source: PartSource, world: TaskWorld) {
    this.handler = handler;
    this.row = createRow(handler.step);
    this.#source = source;
    this.#world = world;
  }

  get #deadline(): number {
    return Math.min(this.#beganAt + this.handler.step.timeout, this.#time.endsAt);
  }

  start(time: PhaseTime, onDone: () => void): void {
    const { clock, observer, reason, startedAt } = this.#world;
    this.state = 'running';
    this.#onDone = onDone;
    this.#time = { ...time };
    this.#beganAt = this.#turnedAt = clock.now();
    if (this.#beganAt >= time.endsAt) return this.cut(describeLateStart(time));
    this.row.attempts = 1;
    this.row.start = roundTime(this.#beganAt - startedAt);
    observer.attemptStart?.(this.handler.step, { reason, attempt: 1, deadline: this.#deadline });
    this.#advance();
  }

  /** Ends the task now. It is skipped if it has not begun, and has failed if it has. */
  cut(error?: ErrorInfo): void {
    this.#finish({ status: this.row.attempts > 0 ? 'failed' : 'skipped', error });
  }

  #advance(): void {
    if (this.state === 'done' || this.#next === 'closed') return;
    const { clock, executor } = this.#world;
    const next = this.#next;
    this.#cancelTimer?.();
    if (next !== 'queued' && next !== 'none' && clock.now() >= this.#deadline) {
      // Parts that are running have timers of their own, and time to wind down.
      if (this.#running.size === 0) this.#timeOut();
    } else if (next === 'wanted') {
      this.#pull();
    } else if (typeof next === 'object' && this.#running.size < (executor.width ?? 1)) {
      this.#launch(next);
    } else if (next === 'pulling') {
      this.#cancelTimer = clock.at(this.#deadline, () => this.#advance());
    } else if (next === 'none' && this.#running.size === 0) {
      this.#windUp();
    }
  }

  #pull(): void {
    const { clock } = this.#world;
    if (clock.now() - this.#turnedAt > MAX_BURST_MS) {
      this.#cancelTimer = clock.at(0, () => {
        this.#turnedAt = clock.now();
        this.#advance();
      });
      return;
    }
    const take = (part: Part | undefined): void => {
      if (this.#next === 'pulling') this.#next = part ?? 'none';
      this.#advance();
    };
    const fail = (error: unknown): void => {
      this.#problem ??= { status: 'failed', error: describeError(error) };
      take(undefined);
    };
    this.#next = 'pulling';
    let pulled: ReturnType<PartSource['next']>;
    try {
      pulled = this.#source.next();
    } catch (error) {
      return fail(error);
    }
    if (!pulled || !('then' in pulled)) return take(pulled);
    pulled.then(take, fail);
    this.#advance();
  }

  #launch({ index, read }: Part): void {
    const { clock, observer } = this.#world;
    const { step } = this.handler;
    const attemptStart: Observer['attemptStart'] = (_, { attempt }) => {
      if (!this.#hasBegunPart) {
        // The timeout does not count the wait for a first thread.
        this.#hasBegunPart = true;
        this.#beganAt = clock.now();
        if (this.#deadline < this.#time.endsAt)
          Object.assign(this.#time, { endsAt: this.#deadline, shortage: undefined });
      }
      // Not before this item has been copied, since a generator may reuse its buffer.
      if (attempt === 1) void Promise.resolve().then(() => this.#afterHandOver(index));
    };
    const task = new Task(
      { step, read },
      { ...this.#world, part: index, observer: { attemptStart } },
    );
    this.#next = 'queued';
    this.#running.add(task);
    task.start(this.#time, () => {
      if (this.state === 'done') return;
      this.#running.delete(task);
      this.#count(task.row);
      observer.partEnd?.(step, index, task.row);
      if (step.retries > 0) this.#source.release(index);
      // Where one part cannot start, or finds no module, nor will the next.
      if (task.row.attempts === 0 || task.row.error?.code === 'ERR_LASTRITES_LOAD_FAILED') {
        if (typeof this.#next === 'object') this.#counts.unfinished++;
        this.#next = 'none';
      }
      this.#advance();
    });
  }

  #afterHandOver(index: number): void {
    // An item that is held any longer outlives the young heap, and then only a full collection frees it.
    if (this.handler.step.retries === 0) this.#source.release(index);
    if (this.#next === 'queued') this.#next = 'wanted';
    this.#advance();
  }

  #count(row: HandlerReport): void {
    const kind = classifyPart(row);
    this.#counts[kind]++;
    this.row.attempts = Math.max(this.row.attempts, row.attempts);
    if (kind === 'failed') this.#problem ??= row;
    if (kind === 'unfinished' && !this.#problem?.stuckAt)
      this.#problem = { ...this.#describeTimeout(), stuckAt: row.stuckAt };
  }

  #windUp(): void {
    const { clock, executor } = this.#world;
    const finishing = this.#counts.unfinished === 0 && executor.finishParts?.(this.handler.step);
    if (!finishing) return this.#finish(this.#problem);
    this.#next = 'closed';
    this.#cancelTimer = clock.at(this.#deadline, () => this.#timeOut());
    void finishing.then((result) => this.#finish(this.#problem ?? result));
  }

  #timeOut(): void {
    this.#finish(this.#problem?.status === 'timeout' ? this.#problem : this.#describeTimeout());
  }

  /** A part that failed before is kept as the cause. */
  #describeTimeout(): Problem {
    const error = describeOverrun(this.#beganAt, this.#deadline, this.#time);
    const earlier = this.#problem?.error;
    const cause = isTimeout(earlier) ? earlier?.cause : earlier;
    return { status: 'timeout', error: { ...error, ...(cause && { cause }) } };
  }

  #finish({ status, error, stuckAt }: Problem = { status: 'ok' }): void {
    if (this.state === 'done') return;
    const { row } = this;
    this.state = 'done';
    this.#cancelTimer?.();
    for (const task of this.#running) task.cut(error);
    Object.assign(row, { status }, error && { error }, stuckAt && { stuckAt });
    if (row.attempts > 0) {
      row.duration = roundTime(this.#world.clock.now() - this.#beganAt);
      const pulled = this.#running.size + Number(typeof this.#next === 'object');
      this.#counts.unfinished += pulled + this.#source.close();
      row.parts = this.#counts;
    }
    this.#world.observer.handlerEnd?.(this.handler.step, row);
    this.#onDone?.();
  }
}

export function classifyPart(row: Pick<HandlerReport, 'status'>): 'ok' | 'failed' | 'unfinished' {
  if (row.status === 'ok') return 'ok';
  return row.status === 'timeout' || row.status === 'skipped' ? 'unfinished' : 'failed';
}
