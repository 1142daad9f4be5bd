import type { HandlerReport } from '../plan/report-types.js';
import type { Handler, Part, PartSource } from '../plan/types.js';
import { describeError, isTimeout, type ErrorInfo } from '../runtime/error-info.js';
import { SHORT_WAIT_MS } from '../timing.js';
import { describeOverrun } from './attempt.js';
import { findKillTime, secureReserve, type PhaseTime } from './budget.js';
import { createRow, ranOutOfTime, roundTime } from './outcome.js';
import type { ExitListenersResult, Observer } from './ports.js';
import type { SourceState, TaskProgress } from './progress.js';
import { describeLateStart, Task, type TaskWorld } from './task.js';

/** The longest that items are pulled in a row without a turn of the event loop. */
const MAX_BURST_MS = 5;

const HOST_DIED: ErrorInfo = {
  name: 'Error',
  message: "a thread or child died before the module's `exit` listeners had saved its parts",
  code: 'ERR_LASTRITES_CRASHED',
};

type Problem = Pick<HandlerReport, 'status' | 'error' | 'stuckAt'>;

/**
 * The way of a handler with `parts` through a run: a task for each item, and the one row that they
 * add up to. An item is pulled only once the item before it has gone to a thread, so at most one
 * item is waiting at any time.
 */
export class PartsTask {
  readonly handler: Handler;
  readonly row: HandlerReport;
  state: Task['state'];
  readonly #world: TaskWorld;
  readonly #source: PartSource;
  readonly #earlier: TaskProgress;
  readonly #counts = { ok: 0, failed: 0 };
  readonly #running = new Set<Task>();
  /** The parts that ended well, but whose module has `exit` listeners that have yet to run. */
  readonly #held = new Set<number>();
  #hasListeners = false;
  #saving: Promise<ExitListenersResult> | undefined;
  #cancelSave: (() => void) | undefined;
  #known: SourceState;
  #nextIndex: number;
  /** What is happening to the next item. */
  #next: 'wanted' | 'pulling' | 'pulled' | 'queued' = 'wanted';
  #isWindingUp = false;
  /** The phase's time, and from the first part on, no more than the handler's timeout. */
  #time!: PhaseTime;
  #beganAt = 0;
  #turnedAt = 0;
  #problem: Problem | undefined;
  #cancelTimer: (() => void) | undefined;
  #onDone: (() => void) | undefined;

  /** `earlier` is what happened to the handler before the run was taken over. */
  constructor(handler: Handler, source: PartSource, world: TaskWorld, earlier: TaskProgress = {}) {
    this.handler = handler;
    this.row = earlier.row ?? createRow(handler.step);
    this.state = earlier.row ? 'done' : 'waiting';
    this.#source = source;
    this.#world = world;
    this.#earlier = earlier;
    this.#known = earlier.source ?? { count: 0, isCountFinal: false, isClosed: false };
    this.#nextIndex = earlier.parts?.size ?? 0;
    if (earlier.beganAt !== undefined && !earlier.row) this.#begin(earlier.beganAt);
  }

  get #deadline(): number {
    return Math.min(this.#beganAt + this.handler.step.timeout, this.#time.endsAt);
  }

  start(time: PhaseTime, onDone: () => void): void {
    const { clock, observer, reason, record } = this.#world;
    const { step } = this.handler;
    this.state = 'running';
    this.#onDone = onDone;
    this.#time = { ...time };
    const now = (this.#turnedAt = clock.now());
    if (this.row.attempts > 0) return this.#resume();
    if (now >= time.endsAt) return this.cut(describeLateStart(step, time));
    this.#begin(now);
    const deadline = this.#deadline;
    record?.({ type: 'attempt', id: step.id, attempt: { number: 1, beganAt: now, deadline } });
    observer.attemptStart?.(step, { reason, attempt: 1, deadline });
    this.#advance();
  }

  /** Ends the task now. It is skipped if it has not begun, and has failed if it has. */
  cut(error?: ErrorInfo): void {
    this.#finish({ status: this.row.attempts > 0 ? 'failed' : 'skipped', error });
  }

  #begin(at: number): void {
    this.#beganAt = at;
    this.row.attempts = 1;
    this.row.start = roundTime(at - this.#world.startedAt);
  }

  #resume(): void {
    const parts = [...(this.#earlier.parts ?? [])];
    const firstBeganAt = this.#earlier.parts?.get(0)?.beganAt;
    if (firstBeganAt !== undefined) this.#startTimeout(firstBeganAt);
    for (const [index, { row, isHeld }] of parts) if (row) this.#count(index, row, isHeld);
    // All are added before any starts, or a part that ends on the spot would pass for the last.
    const starts = parts.flatMap(([index, part]) => (part.row ? [] : this.#addPart(index, part)));
    for (const start of starts) start();
    this.#advance();
  }

  /** The handler's timeout does not count the wait for a first thread. */
  #startTimeout(at: number): void {
    this.#beganAt = at;
    Object.assign(this.#time, secureReserve(this.#time, this.handler.step, at));
    if (this.#deadline < this.#time.endsAt)
      Object.assign(this.#time, {
        endsAt: this.#deadline,
        reserveEndsBy: this.#deadline,
        shortage: undefined,
      });
  }

  #advance(): void {
    if (this.state === 'done' || this.#isWindingUp) return;
    const { clock, executor } = this.#world;
    const next = this.#next;
    this.#cancelTimer?.();
    if (this.#known.isClosed) {
      if (this.#running.size === 0) this.#windUp({ isLate: false });
    } else if (next === 'queued') {
      return;
    } else if (clock.now() >= this.#deadline) {
      // Parts that are running have timers of their own, and time to wind down.
      if (this.#running.size === 0) this.#windUp({ isLate: true });
    } else if (next === 'wanted') {
      this.#pull();
    } else if (next === 'pulling') {
      this.#cancelTimer = clock.at(this.#deadline, () => this.#advance());
    } else if (this.#running.size < (executor.width ?? 1)) {
      this.#next = 'queued';
      this.#addPart(this.#nextIndex++)();
    }
  }

  #pull(): void {
    const { clock } = this.#world;
    if (clock.now() - this.#turnedAt > MAX_BURST_MS) {
      this.#cancelTimer = clock.onNextTurn(() => {
        this.#turnedAt = clock.now();
        this.#advance();
      });
      return;
    }
    const index = this.#nextIndex;
    const take = (part: Part | undefined): void => {
      if (part) this.#next = 'pulled';
      this.#learn(
        part
          ? { count: part.total ?? index + 1, isCountFinal: part.total !== undefined }
          : { count: index, isCountFinal: true, isClosed: true },
      );
    };
    const fail = (error: unknown): void =>
      this.#learn({ isClosed: true, error: describeError(error) });
    this.#next = 'pulling';
    let pulled: ReturnType<PartSource['get']>;
    try {
      pulled = this.#source.get(index);
    } catch (error) {
      return fail(error);
    }
    if (!pulled || !('then' in pulled)) return take(pulled);
    pulled.then(take, fail);
    this.#advance();
  }

  #learn(news: Partial<SourceState>): void {
    if (this.state === 'done') return;
    this.#known = { ...this.#known, ...news };
    this.#world.record?.({ type: 'source', id: this.handler.step.id, source: this.#known });
    this.#advance();
  }

  /** Returns the function that starts the part. */
  #addPart(index: number, earlier?: TaskProgress): () => void {
    const attemptStart: Observer['attemptStart'] = (_, { attempt }) => {
      if (attempt > 1) return;
      if (index === 0) this.#startTimeout(this.#world.clock.now());
      // The next pull has to wait until this item has been copied: a generator may reuse its buffer.
      void Promise.resolve().then(() => this.#afterHandOver(index));
    };
    const task = new Task(
      { step: this.handler.step, read: () => this.#source.read(index) },
      { ...this.#world, part: index, observer: { attemptStart } },
      earlier,
    );
    this.#running.add(task);
    return () =>
      task.start(this.#time, () => {
        if (this.state === 'done') return;
        this.#running.delete(task);
        this.#count(index, task.row, task.isHeld);
        if (this.handler.step.retries > 0) this.#source.release(index);
        this.#advance();
      });
  }

  #afterHandOver(index: number): void {
    // An item that is held any longer outlives V8's young generation, and then waits for a full GC.
    if (this.handler.step.retries === 0) this.#source.release(index);
    if (this.#next === 'queued') this.#next = 'wanted';
    this.#advance();
  }

  #count(index: number, row: HandlerReport, isHeld = false): void {
    if (isHeld && !this.#hasListeners) {
      this.#hasListeners = true;
      // At the deadline a thread whose part hangs is about to be terminated. So the `exit`
      // listeners are called then, to save the earlier parts that they still hold.
      this.#cancelSave = this.#world.clock.at(this.#deadline, () => void this.#save());
    }
    this.row.attempts = Math.max(this.row.attempts, row.attempts);
    if (row.status === 'ok') {
      if (isHeld) this.#held.add(index);
      else this.#counts.ok++;
    } else if (!ranOutOfTime(row)) {
      this.#counts.failed++;
      this.#problem ??= row;
    } else if (!this.#problem?.stuckAt) {
      this.#problem = { ...this.#describeTimeout(), stuckAt: row.stuckAt };
    }
    // If one part could not start, or found no module, the next would fare no better.
    if (row.attempts === 0 || row.error?.code === 'ERR_LASTRITES_LOAD_FAILED')
      this.#known = { ...this.#known, isClosed: true };
  }

  /** Has the module's `exit` listeners called, if it has any. */
  #save(): Promise<ExitListenersResult> | undefined {
    if (!this.#hasListeners) return undefined;
    const { clock, executor } = this.#world;
    const limit = Math.max(findKillTime(this.#time, this.#deadline), clock.now() + SHORT_WAIT_MS);
    return (this.#saving ??= executor.callExitListeners?.(this.handler.step, limit));
  }

  /** No part is running, and no more will start. */
  #windUp({ isLate }: { isLate: boolean }): void {
    const { error } = this.#known;
    if (isLate) this.#noteTimeout();
    else if (error) this.#problem ??= { status: 'failed', error };
    const saving = this.#save();
    if (!saving) return this.#finish(this.#problem);
    this.#isWindingUp = true;
    void saving.then(({ saved, error: thrown }) => {
      for (const index of saved) if (this.#held.delete(index)) this.#counts.ok++;
      if (thrown) this.#problem ??= { status: 'failed', error: thrown };
      if (this.#world.clock.now() >= this.#deadline) this.#noteTimeout();
      if (this.#held.size > 0) this.#problem ??= { status: 'failed', error: HOST_DIED };
      this.#finish(this.#problem);
    });
  }

  #noteTimeout(): void {
    if (this.#problem?.status !== 'timeout') this.#problem = this.#describeTimeout();
  }

  /** An earlier failure, of a part or of the source, is kept as the cause. */
  #describeTimeout(): Problem {
    const error = describeOverrun(this.handler.step, this.#beganAt, this.#deadline, this.#time);
    const earlier = this.#problem?.error;
    const cause = (isTimeout(earlier) ? earlier?.cause : earlier) ?? this.#known.error;
    return { status: 'timeout', error: { ...error, ...(cause && { cause }) } };
  }

  #finish({ status, error, stuckAt }: Problem = { status: 'ok' }): void {
    if (this.state === 'done') return;
    const { clock, observer, record } = this.#world;
    const { row, handler } = this;
    this.state = 'done';
    this.#cancelTimer?.();
    this.#cancelSave?.();
    for (const task of this.#running) task.cut(error);
    Object.assign(row, { status }, error && { error }, stuckAt && { stuckAt });
    if (row.attempts > 0) {
      const { ok, failed } = this.#counts;
      row.duration = roundTime(clock.now() - this.#beganAt);
      row.parts = { ok, failed, unfinished: this.#known.count - ok - failed };
      if (!this.#known.isCountFinal) row.parts.more = true;
      this.#source.close();
    }
    record?.({ type: 'row', id: handler.step.id, row });
    observer.handlerEnd?.(handler.step, row);
    this.#onDone?.();
  }
}
