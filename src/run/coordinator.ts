import { listReserves, runsFor } from '../plan/plan.js';
import type { Handler, Schedule, Reason, Step } from '../plan/types.js';
import { describeInterruption, type ErrorInfo } from '../runtime/error-info.js';
import { showValue } from '../runtime/errors.js';
import { getShare } from '../timing.js';
import { Budget, findKillTime, findLatestStart, isOverdue, type PhaseTime } from './budget.js';
import { NearEnd } from './near-end.js';
import { judgeNeeds, type Ending } from './needs.js';
import { createOpenRow, roundTime, type Outcome } from './outcome.js';
import { PartsTask } from './parts-task.js';
import type { PhaseStart, Progress } from './progress.js';
import { Task, type TaskWorld } from './task.js';

export interface RunOptions extends TaskWorld {
  schedule: Schedule;
  /** The event that started the run, for handlers that have `on`. */
  trigger?: string;
  /** How long the signal that started the run had waited, if that is known. */
  heardAfter?: number;
  /** For a run that was taken over: what has happened so far. */
  earlier?: Progress;
  /** Why a handler cannot begin at this moment, if it cannot. It waits while its phase lasts. */
  findObstacle?: (step: Step) => ErrorInfo | undefined;
  /** Told once how things stand, if the run gets so near its deadline that a kill may cut it off. */
  onNearEnd?: (provisional: Outcome) => void;
}

const OBSTACLE_POLL_MS = 3;

type AnyTask = Task | PartsTask;

interface Phase {
  number: number;
  tasks: AnyTask[];
  /** The largest `reserve` of its handlers. */
  reserve: number;
}

/** One pass over a set of handlers, phase by phase. Every entry point and the watchdog use it. */
export class Run {
  readonly finished: Promise<Outcome>;
  outcome: Outcome | undefined;
  readonly #options: RunOptions;
  /** By the handler's id. Each comes after the handlers that it needs. */
  readonly #tasks = new Map<number, AnyTask>();
  /**
   * The tasks that wait for a need in the running phase. That happens only to handlers that were
   * registered during the run, and joined that phase because their own was over.
   */
  readonly #blocked: AnyTask[] = [];
  /** The phases that have not begun, in ascending order. */
  readonly #ahead: Phase[] = [];
  readonly #nearEnd: NearEnd | undefined;
  #current: Phase | undefined;
  #budget: Budget;
  /** The time of the current phase. */
  #time: PhaseTime | undefined;
  #active = 0;
  #isStarted = false;
  #hasReserve = false;
  #isStoppedByError = false;
  #cutBy: Outcome['cutBy'];
  #app: Progress['app'];
  #wake: (() => void) | undefined;
  #resolve!: (outcome: Outcome) => void;

  constructor(handlers: Iterable<Handler>, options: RunOptions) {
    this.#options = options;
    const phase = options.earlier?.phase;
    this.#budget = new Budget(options.schedule, options.startedAt, phase);
    this.#current = phase && { number: phase.number, tasks: [], reserve: 0 };
    this.#app = options.earlier?.app;
    this.finished = new Promise((resolve) => (this.#resolve = resolve));
    for (const handler of handlers) this.add(handler);
    const { clock, schedule, startedAt, onNearEnd } = options;
    const getDeadline = (): number => startedAt + schedule.timeout;
    this.#nearEnd =
      onNearEnd && new NearEnd(clock, getDeadline, () => onNearEnd(this.#describeSoFar()));
    this.#nearEnd?.check();
  }

  get reason(): Reason {
    return this.#options.reason;
  }

  get startedAt(): number {
    return this.#options.startedAt;
  }

  /** Joins the handler to its phase if that is still ahead, otherwise to the running one. */
  add(handler: Handler): void {
    const { step, parts } = handler;
    const { earlier, trigger } = this.#options;
    const past = earlier?.handlers.get(step.id);
    const task = parts
      ? new PartsTask(handler, parts, this.#options, past)
      : new Task(handler, this.#options, past);
    const { phase, reserve = 0 } = step;
    this.#hasReserve ||= reserve > 0;
    this.#tasks.set(step.id, task);
    if (task.state === 'done') {
      this.#noteEnd(task);
    } else if (!runsFor(step, trigger)) {
      if (this.#isStarted) task.cut();
    } else if (this.#current && phase <= this.#current.number) {
      task.row.phase = this.#current.number;
      this.#current.tasks.push(task);
      this.#wake?.();
    } else {
      const index = this.#ahead.findLastIndex(({ number }) => number <= phase);
      const found = this.#ahead[index];
      const joined = found?.number === phase ? found : { number: phase, tasks: [], reserve };
      if (joined !== found) this.#ahead.splice(index + 1, 0, joined);
      joined.tasks.push(task);
      joined.reserve = Math.max(joined.reserve, reserve);
    }
  }

  /** Withdraws a handler that has not started. Returns whether it was in time. */
  remove(handler: Handler): boolean {
    const task = this.#tasks.get(handler.step.id);
    if (task?.state !== 'waiting') return false;
    task.state = 'done';
    const index = this.#ahead.findIndex(({ number }) => number === task.row.phase);
    const phase = this.#ahead[index];
    if (phase?.tasks.every(({ state }) => state === 'done')) this.#ahead.splice(index, 1);
    else if (phase && handler.step.reserve) {
      const waiting = phase.tasks.filter(({ state }) => state === 'waiting');
      phase.reserve = listReserves(waiting.map((other) => other.handler.step))[0] ?? 0;
    }
    return this.#tasks.delete(handler.step.id);
  }

  /** Lets the application's own shutdown go first. Returns the time by which to call `start`. */
  beginAppWait(): number {
    const { schedule, record, startedAt } = this.#options;
    record?.({ type: 'app' });
    this.#app = 'awaited';
    return findLatestStart(
      schedule,
      startedAt,
      this.#ahead.map(({ reserve }) => reserve),
    );
  }

  /** If this has not been called when the handlers start, that shutdown has timed out. */
  endApp(status: 'ok' | 'timeout'): void {
    if (this.#app !== 'awaited') return;
    const { clock, record, startedAt } = this.#options;
    const app = (this.#app = { duration: roundTime(clock.now() - startedAt), status });
    record?.({ type: 'app', app });
  }

  /** Begins the first phase synchronously. */
  start(): Promise<Outcome> {
    this.#isStarted = true;
    this.endApp('timeout');
    this.#nearEnd?.schedule();
    void this.#runPhases();
    return this.finished;
  }

  /** Shares the time out anew, after the schedule's `timeout` has been changed. */
  retime(): void {
    this.#budget = new Budget(this.#options.schedule, this.startedAt);
    if (this.#time) Object.assign(this.#time, this.#allot());
    if (this.#isStarted) this.#nearEnd?.schedule();
  }

  /** Ends the run synchronously, with a row for every handler. */
  interrupt(cutBy: Outcome['cutBy'], message: string): Outcome {
    this.#cutBy ??= cutBy;
    return this.#finish(describeInterruption(message));
  }

  async #runPhases(): Promise<void> {
    const { earlier, executor, schedule, trigger } = this.#options;
    for (const task of this.#tasks.values()) if (!runsFor(task.handler.step, trigger)) task.cut();

    let resumed = earlier?.phase && this.#resumePhase(earlier.phase);
    while (resumed || (!this.#isStopped() && (this.#current = this.#ahead.shift()))) {
      const { tasks } = this.#current as Phase;
      const time = (this.#time = resumed ?? this.#allot());
      resumed = undefined;
      // Modules go first: once on their threads, they run even if a function blocks this one.
      if (schedule.order !== 'serial') tasks.sort((a, b) => isFunction(a) - isFunction(b));
      let next = 0;
      while (!this.outcome && (next < tasks.length || this.#active > 0)) {
        const task = schedule.order === 'serial' && this.#active > 0 ? undefined : tasks[next];
        if (!task) {
          await new Promise<void>((resolve) => (this.#wake = resolve));
          if (this.#active === 0 && executor.awaitQuiet) await executor.awaitQuiet(time.endsAt);
          continue;
        }
        if (schedule.order === 'serial' && this.#isStopped()) break;
        next++;
        // After a function that blocked, the next can begin before any timer has had its turn.
        this.#nearEnd?.check();
        this.#launch(task, time);
        if (schedule.order === 'staggered' && isFunction(task)) await Promise.resolve();
      }
    }
    this.#finish();
  }

  /**
   * A phase that was under way at a takeover keeps its time. If a stuck thread has used that up,
   * the handlers that had yet to begin become a phase of their own, with time from what is left.
   */
  #resumePhase(phase: PhaseStart): PhaseTime {
    const now = this.#options.clock.now();
    const current = this.#current as Phase;
    if (!isOverdue(findKillTime(phase, phase.endsAt), now)) return this.#explain(phase);
    const tasks = current.tasks.filter(({ row }) => row.attempts === 0);
    const reserve = listReserves(tasks.map(({ handler }) => handler.step))[0] ?? 0;
    if (tasks.length > 0) this.#ahead.unshift({ number: current.number, tasks, reserve });
    current.tasks = current.tasks.filter(({ row }) => row.attempts > 0);
    return this.#explain(phase);
  }

  #allot(): PhaseTime {
    const { clock, record } = this.#options;
    const { number = 0, reserve = 0 } = this.#current ?? {};
    const reserves = this.#hasReserve
      ? this.#ahead.map((phase) => phase.reserve).filter(Boolean)
      : [];
    const at = clock.now();
    const later = { count: this.#ahead.length, reserves };
    const phase = { number, at, ...this.#budget.allot(at, reserve, later) };
    record?.({ type: 'phase', phase });
    return this.#explain(phase);
  }

  /** Adds the `shortage`, for a phase that began late. */
  #explain(phase: PhaseStart): PhaseTime {
    const { schedule, startedAt } = this.#options;
    const used = phase.at - startedAt;
    if (!schedule.sharesDeadline || used < getShare(schedule.timeout)) return phase;
    let text: string | undefined;
    return { ...phase, shortage: () => (text ??= this.#describeShortage(phase.number, used)) };
  }

  #describeShortage(phase: number, used: number): string {
    const { schedule, heardAfter = 0 } = this.#options;
    const app = (this.#app as Outcome['app'])?.duration ?? 0;
    const handlers = [...this.#tasks.values()]
      .map(({ row }) => row)
      .filter((row) => row.phase < phase || (row.phase === phase && row.start < used - 1))
      .map(({ name, duration }) => ({ name: showValue(name), duration }));
    const [longest] = [
      ...handlers,
      { name: 'the wait for a busy main thread', duration: heardAfter },
      { name: "the application's own shutdown", duration: app - heardAfter },
    ].toSorted((a, b) => b.duration - a.duration);
    const who = longest?.duration
      ? `, ${Math.round(longest.duration)} of them by ${longest.name}`
      : '';
    return `${Math.round(used)} of the ${schedule.timeout} ms were used before its turn${who}`;
  }

  #launch(task: AnyTask, time: PhaseTime): void {
    const { clock, findObstacle } = this.#options;
    if (task.state === 'waiting') {
      const { action, error } = judgeNeeds(task.handler.step, this.#findEnding);
      if (action === 'wait') return void this.#blocked.push(task);
      if (action === 'skip') task.cut(error);
    }
    const leave = (): void => {
      this.#active--;
      for (const blocked of this.#blocked.splice(0)) this.#current?.tasks.push(blocked);
      this.#wake?.();
    };
    const tryToStart = (): void => {
      if (task.state !== 'waiting') return leave();
      const obstacle = task.row.attempts === 0 && findObstacle?.(task.handler.step);
      if (!obstacle)
        return task.start(time, () => {
          this.#noteEnd(task);
          leave();
        });
      const nextTry = clock.now() + OBSTACLE_POLL_MS;
      if (nextTry < time.endsAt && time.endsAt !== Infinity)
        return void clock.at(nextTry, tryToStart);
      task.cut(obstacle);
      leave();
    };
    this.#active++;
    tryToStart();
  }

  readonly #findEnding = (id: number): Ending => {
    const task = this.#tasks.get(id);
    if (!task || !runsFor(task.handler.step, this.#options.trigger)) return undefined;
    return task.state === 'done' ? task.row : 'open';
  };

  #noteEnd({ row }: AnyTask): void {
    this.#isStoppedByError ||= row.error !== undefined && this.#options.schedule.onError === 'stop';
  }

  #isStopped(): boolean {
    return !!this.outcome || this.#isStoppedByError;
  }

  #describeSoFar(): Outcome {
    // A handler whose turn has not come may be sure to be skipped, and with it those that need it.
    const skipped = new Map<number, Ending>();
    const findEnding = (id: number): Ending => skipped.get(id) ?? this.#findEnding(id);
    const rows = [...this.#tasks].map(([id, { handler, row }]) => {
      if (this.#findEnding(id) !== 'open') return row;
      const { action, error } = judgeNeeds(handler.step, findEnding);
      if (action !== 'skip') return createOpenRow(row);
      const skippedRow = { ...row, ...(error && { error }) };
      skipped.set(id, skippedRow);
      return skippedRow;
    });
    return { ...this.#describe(), rows: sortByPhase(rows), isProvisional: true };
  }

  #describe(): Outcome {
    const { clock, reason, startedAt, heardAfter } = this.#options;
    const app = this.#app === 'awaited' ? undefined : this.#app;
    const duration = clock.now() - startedAt;
    return { reason, duration, rows: [], heardAfter, app, cutBy: this.#cutBy };
  }

  #finish(error?: ErrorInfo): Outcome {
    if (this.outcome) return this.outcome;
    this.#nearEnd?.cancel();
    this.endApp('timeout');
    const outcome = (this.outcome = this.#describe());
    for (const task of this.#tasks.values()) {
      const { step } = task.handler;
      const verdict = judgeNeeds(step, this.#findEnding);
      const why = verdict.action === 'skip' ? verdict.error : error;
      task.cut(runsFor(step, this.#options.trigger) ? why : undefined);
      outcome.rows.push(task.row);
    }
    sortByPhase(outcome.rows);
    this.#resolve(outcome);
    return outcome;
  }
}

function sortByPhase(rows: Outcome['rows']): Outcome['rows'] {
  rows.sort((a, b) => a.phase - b.phase);
  return rows;
}

function isFunction(task: AnyTask): number {
  return Number(task.handler.step.where === 'main');
}
