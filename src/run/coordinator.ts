import { runsFor } from '../plan/plan.js';
import type { Handler, Policy, Reason } from '../plan/types.js';
import type { ErrorInfo } from '../runtime/error-info.js';
import { Budget, type PhaseTime } from './budget.js';
import type { Outcome } from './outcome.js';
import { Task, type TaskWorld } from './task.js';

export interface RunOptions extends TaskWorld {
  policy: Policy;
  /** The event that started the run, for handlers that have `on`. */
  trigger?: string;
}

interface Phase {
  number: number;
  tasks: Task[];
}

/** One pass over a set of handlers, phase by phase. Every entry point and the watchdog use it. */
export class Run {
  readonly finished: Promise<Outcome>;
  outcome: Outcome | undefined;
  readonly #options: RunOptions;
  readonly #tasks = new Map<Handler, Task>();
  /** The phases that have not begun, in ascending order. */
  readonly #ahead: Phase[] = [];
  #current: Phase | undefined;
  #active = 0;
  #isStarted = false;
  #hasFailure = false;
  #cutBy: Outcome['cutBy'];
  #wake: (() => void) | undefined;
  #resolve!: (outcome: Outcome) => void;

  constructor(handlers: Iterable<Handler>, options: RunOptions) {
    this.#options = options;
    this.finished = new Promise((resolve) => (this.#resolve = resolve));
    for (const handler of handlers) this.add(handler);
  }

  get reason(): Reason {
    return this.#options.reason;
  }

  get startedAt(): number {
    return this.#options.startedAt;
  }

  /** Joins the handler to its phase if that is still ahead, otherwise to the running one. */
  add(handler: Handler): void {
    const task = new Task(handler, this.#options);
    const { phase } = handler.step;
    this.#tasks.set(handler, task);
    if (!runsFor(handler.step, this.#options.trigger)) {
      if (this.#isStarted) task.cut();
    } else if (this.#current && phase <= this.#current.number) {
      task.row.phase = this.#current.number;
      this.#current.tasks.push(task);
      this.#wake?.();
    } else {
      const index = this.#ahead.findLastIndex(({ number }) => number <= phase);
      const found = this.#ahead[index];
      if (found?.number === phase) found.tasks.push(task);
      else this.#ahead.splice(index + 1, 0, { number: phase, tasks: [task] });
    }
  }

  /** Withdraws a handler that has not started. Returns whether it was in time. */
  remove(handler: Handler): boolean {
    const task = this.#tasks.get(handler);
    if (task?.state !== 'waiting') return false;
    task.state = 'done';
    const index = this.#ahead.findIndex(({ number }) => number === task.row.phase);
    if (this.#ahead[index]?.tasks.every(({ state }) => state === 'done'))
      this.#ahead.splice(index, 1);
    return this.#tasks.delete(handler);
  }

  /** Begins the first phase synchronously. */
  start(): Promise<Outcome> {
    this.#isStarted = true;
    void this.#runPhases();
    return this.finished;
  }

  /** Ends the run synchronously, with a row for every handler. */
  interrupt(cutBy: Outcome['cutBy'], message: string): Outcome {
    this.#cutBy ??= cutBy;
    return this.#finish({ name: 'AbortError', message, code: 'ERR_LASTRITES_INTERRUPTED' });
  }

  async #runPhases(): Promise<void> {
    const { clock, observer, policy, startedAt, trigger } = this.#options;
    const budget = new Budget(policy, startedAt);
    for (const task of this.#tasks.values()) if (!runsFor(task.handler.step, trigger)) task.cut();

    while (!this.#isStopped() && (this.#current = this.#ahead.shift())) {
      const { tasks } = this.#current;
      const time = budget.allot(clock.now(), this.#ahead.length);
      observer.phaseStart?.(time.endsAt);
      // Modules go first: once on their threads, they run even if a function blocks this one.
      if (policy.order !== 'serial') tasks.sort((a, b) => isFunction(a) - isFunction(b));
      let next = 0;
      while (!this.outcome && (next < tasks.length || this.#active > 0)) {
        const task = policy.order === 'serial' && this.#active > 0 ? undefined : tasks[next];
        if (!task) {
          await new Promise<void>((resolve) => (this.#wake = resolve));
          continue;
        }
        if (policy.order === 'serial' && this.#isStopped()) break;
        next++;
        this.#launch(task, time);
        if (policy.order === 'staggered' && isFunction(task)) await Promise.resolve();
      }
    }
    this.#finish();
  }

  #launch(task: Task, time: PhaseTime): void {
    if (task.state !== 'waiting') return;
    this.#active++;
    task.start(time, () => {
      this.#active--;
      this.#hasFailure ||= task.row.status !== 'ok';
      this.#wake?.();
    });
  }

  #isStopped(): boolean {
    return !!this.outcome || (this.#hasFailure && this.#options.policy.onError === 'stop');
  }

  #finish(error?: ErrorInfo): Outcome {
    const { clock, reason, startedAt, trigger } = this.#options;
    if (this.outcome) return this.outcome;
    const rows: Outcome['rows'] = [];
    const outcome = { reason, duration: clock.now() - startedAt, rows, cutBy: this.#cutBy };
    this.outcome = outcome;
    for (const task of this.#tasks.values()) {
      task.cut(runsFor(task.handler.step, trigger) ? error : undefined);
      rows.push(task.row);
    }
    rows.sort((a, b) => a.phase - b.phase);
    this.#resolve(outcome);
    return outcome;
  }
}

function isFunction(task: Task): number {
  return Number(task.handler.step.where === 'main');
}
