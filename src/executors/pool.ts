import type { Step } from '../plan/types.js';
import type { Execution, Executor, Job } from '../run/ports.js';
import { clock } from '../runtime/clock.js';
import type { ErrorInfo } from '../runtime/error-info.js';
import { isShortOfTasks } from '../runtime/task-limit.js';
import type { ExitListenersState } from './exit-listeners.js';
import { Growth } from './growth.js';
import { failWith } from './invoke.js';
import { MemoryBudget } from './memory-budget.js';
import { PendingWork, type Module, type Owner } from './pending-work.js';
import type { Runner } from './runner.js';
import { Slot, type SlotOptions } from './slot.js';

export interface PoolOptions extends SlotOptions {
  createRunner: (env: NodeJS.ProcessEnv) => Runner;
  cores: number;
  /** How many parts of one handler run at once, at most. */
  width: number;
  /** The memory that a runner takes as it starts. */
  startBytes: number;
  maxRunners?: number;
  /** Whether the handlers of later phases get their runners now, as far as there are cores. */
  startsAhead?: boolean;
  /** A runner died between handlers, from something that a module started as it loaded. */
  onIdleDeath?: (error: ErrorInfo) => void;
}

/** How many runners are kept ready for a handler's `parts`. More start as its items wait for them. */
const READY_FOR_PARTS = 2;
/** A module that takes this long to load is slow to. */
const SLOW_LOAD_MS = 150;

/** Gives each module handler a runner to itself, and keeps no more runners than the plan needs. */
export class Pool implements Executor {
  /** Runners that were told to stop and have not. */
  readonly stopping = new Set<Runner>();
  readonly slots = new Set<Slot>();
  readonly #options: PoolOptions;
  readonly #pending: PendingWork;
  readonly #queue = new Set<Job>();
  readonly #askedRunners = new WeakMap<Step, Runner[]>();
  readonly #growth: Growth;
  readonly #memory: MemoryBudget;
  readonly #cores: number;
  readonly #max: number;
  readonly #onceWarm: (() => void)[] = [];
  #isWarm = false;
  /** The memory that was left as the parts that are running began. */
  #leftAtStart: number | undefined;
  #hasFailedToGrow = false;

  constructor(options: PoolOptions) {
    this.#options = options;
    this.#cores = options.cores;
    this.#pending = new PendingWork(Math.min(options.width, READY_FOR_PARTS));
    this.#growth = new Growth(options.cores, () => this.balance(true));
    this.#memory = new MemoryBudget(options.startBytes);
    this.#max = options.maxRunners ?? Math.max(8, this.#cores);
  }

  get isEmpty(): boolean {
    return this.#pending.size + this.slots.size === 0;
  }

  /** Announces a handler that will be run, so that its module is loaded ahead of time. */
  expect(step: Step): void {
    this.#pending.add(step);
    for (const slot of this.slots) slot.todo.add(this.#pending.moduleOf(step));
  }

  /** The handler will not be run, or not again. Call `balance` afterwards. */
  forget(step: Step): void {
    this.#pending.remove(step);
    for (const slot of this.slots) {
      if (slot.startedFor === step) slot.startedFor = undefined;
      if (slot.keptFor?.step !== step) continue;
      slot.isSpent ||= slot.keptFor.isDirty;
      slot.keptFor = undefined;
    }
  }

  /** The first poll has the runners of the parts call the `exit` listeners. It needs no event loop. */
  pollExitListeners(step: Step): ExitListenersState {
    let runners = this.#askedRunners.get(step);
    if (!runners) {
      runners = [...this.slots].flatMap(({ keptFor, runner }) =>
        keptFor?.step === step ? runner : [],
      );
      for (const runner of runners) runner.callExitListeners();
      this.#askedRunners.set(step, runners);
    }
    const answers = runners.flatMap((runner) => runner.exitListenersResult ?? []);
    return { answers, isComplete: answers.length === runners.length };
  }

  /** From now on, has runners ready for what is expected. */
  warm(): void {
    this.#isWarm = true;
    this.balance();
  }

  /** Rejects if an expected module did not load. */
  async ready(): Promise<void> {
    await new Promise<void>((resolve) => {
      this.#onceWarm.push(resolve);
      this.balance();
    });
    for (const { failure } of this.#pending.modules()) if (failure) throw failure;
  }

  start(job: Job): Execution {
    const findSlot = (): Slot | undefined => [...this.slots].find((slot) => slot.job === job);
    let stuckAt: string | undefined;
    this.#queue.add(job);
    this.balance();
    return {
      abort: () => {
        const slot = findSlot();
        if (!slot?.isRunning) return false;
        void slot.runner.locate().then((stack) => (stuckAt = stack));
        return true;
      },
      kill: () => {
        const slot = findSlot();
        this.#queue.delete(job);
        // A runner that is still starting has run none of the user's code, and the next phase needs it.
        if (slot?.isStarted) this.#retire(slot);
        else slot?.release();
        // Deferred, because the run may be ending, and then no new runner should start.
        void Promise.resolve().then(() => this.balance());
        return stuckAt;
      },
    };
  }

  /** Kills every runner but those at work for these handlers. A later job still gets a new one. */
  stop(spared: readonly number[] = []): void {
    this.#isWarm = false;
    this.#queue.clear();
    for (const slot of this.slots) {
      const step = slot.job?.handler.step ?? slot.keptFor?.step;
      if (!step || !spared.includes(step.id)) this.#retire(slot);
    }
    this.balance();
  }

  /** Brings the runners in line with the queue and with what is still expected. */
  balance(mayGrow = false): void {
    this.#noteOwners();
    for (const slot of this.slots) if (slot.isSpent && !slot.job) this.#retire(slot);
    this.#serveQueue(mayGrow);
    this.#noteOwners();
    this.#resize();
    for (const slot of this.slots) this.#preload(slot);
    if ([...this.slots].every((slot) => slot.job ?? (slot.isStarted && !slot.loading))) {
      for (const resolve of this.#onceWarm.splice(0)) resolve();
    }
  }

  /** What one runner has found out about a module's `exit` listeners holds for the others too. */
  #noteOwners(): void {
    for (const { owner } of this.slots) if (owner) this.#pending.addOwner(owner);
    for (const slot of this.slots)
      if (slot.loading) slot.owner ??= this.#pending.ownerOf(slot.loading.ref);
  }

  /** The owners of the runners to have now, and of those to keep if they are there. */
  #planRunners(): { toStart: Owner[]; toKeep: Owner[] } {
    if (!this.#isWarm) return { toStart: [], toKeep: [] };
    const { widest, size } = this.#pending;
    const { startsAhead = false } = this.#options;
    // Modules that cannot share a runner may cost one more than the widest phase can use.
    const most = Math.min(startsAhead ? Math.max(widest, size) : widest + 1, this.#max);
    const owners = this.#pending.listRunners(most, !startsAhead);
    const toStart = owners.slice(0, this.#cores);
    // `ready()` answers for every module, so each is loaded once, if only to be tried.
    for (const { ref, hasLoaded, failure } of this.#pending.modules()) {
      if (hasLoaded || failure) continue;
      const owner = this.#pending.ownerOf(ref);
      if (!toStart.includes(owner)) toStart.push(owner);
      break;
    }
    return { toStart, toKeep: owners.slice(this.#cores) };
  }

  #resize(): void {
    const { toStart, toKeep } = this.#planRunners();
    const take = (owners: Owner[], owner: Owner): boolean =>
      owners.includes(owner) && owners.splice(owners.indexOf(owner), 1).length > 0;
    const isWanted = ({ owner }: Slot): boolean => take(toStart, owner) || take(toKeep, owner);
    const sound = [...this.slots].filter((slot) => !slot.isNearTimeout);
    const isTaken = (slot: Slot): boolean => Boolean(slot.job ?? slot.keptFor ?? slot.startedFor);
    for (const slot of sound) if (isTaken(slot)) isWanted(slot);
    const spare = sound.filter((slot) => !isTaken(slot) && !isWanted(slot));
    for (const slot of spare) {
      if (slot.owner === undefined && toStart.length > 0) slot.owner = toStart.shift();
      // Joining a thread at exit takes milliseconds, so each is stopped as soon as it is spare.
      else this.#retire(slot);
    }
    for (const owner of toStart) {
      const { size } = this.slots;
      if (size > 0 && !this.#memory.allows(size + 1, this.#countStarting() + 1)) break;
      this.#addSlot().owner = owner;
    }
  }

  #serveQueue(mayGrow: boolean): void {
    let waiting: Job | undefined;
    for (const job of this.#queue) {
      const { step } = job.handler;
      const module = this.#pending.moduleOf(step);
      if (module.failure) {
        this.#queue.delete(job);
        job.begin();
        job.end(failWith(module.failure));
        continue;
      }
      const busy = this.#listBusy();
      if (busy.length >= this.#max) break;
      const slot = busy.some((one) => one.job?.handler.step === step)
        ? this.#findForFurtherPart(step, module, mayGrow)
        : this.#findForHandler(step, module, mayGrow);
      if (!slot) {
        waiting ??= job;
        if (job.part === undefined) break;
        continue;
      }
      this.#queue.delete(job);
      this.#growth.endWait();
      this.#assign(slot, job);
    }
    if (waiting && this.#queue.has(waiting)) this.#growth.startWait(waiting, this.slots.size);
    else this.#growth.endWait();
  }

  /** A handler that is not running yet takes a runner that is still starting, if need be. */
  #findForHandler(step: Step, module: Module, mayGrow: boolean): Slot | undefined {
    const idle = this.#listIdle();
    const busy = this.#listBusy().length;
    if (busy === 0) this.#leftAtStart = undefined;
    const free = pickSlot(idle, step, module);
    if (free) return free;
    const isDue =
      mayGrow || this.slots.size < this.#cores || idle.some((one) => !one.canServe(module));
    const hasRoom = (): boolean => busy === 0 || this.#memory.allows(0, this.#countStarting() + 1);
    return isDue && hasRoom() ? this.#addSlot() : undefined;
  }

  /** A part beside others of its handler waits for whichever runner is ready first. */
  #findForFurtherPart(step: Step, module: Module, mayGrow: boolean): Slot | undefined {
    const busy = this.#listBusy().length;
    const starting = this.#countStarting();
    this.#leftAtStart ??= this.#memory.left;
    const seenBytes = (this.#leftAtStart - this.#memory.left) / busy || 0;
    const ready = this.#listIdle().filter((one) => !(one.startedFor && one.loading));
    const free = pickSlot(ready, step, module);
    if (free) return this.#memory.allows(busy + 1, starting) ? free : undefined;
    const isDue = mayGrow && !this.#hasFailedToGrow && starting < this.#countStartsAtOnce(busy);
    const count = busy + starting + 1;
    if (!isDue || count > Math.min(this.#options.width, this.#max)) return undefined;
    if (!this.#memory.allows(count, starting + 1, seenBytes)) return undefined;
    if (count > READY_FOR_PARTS && isShortOfTasks()) return undefined;
    const slot = this.#addSlot();
    slot.startedFor = step;
    void Promise.resolve(slot.load(module)).then(() => {
      if (slot.isSpent && slot.startedFor) this.#hasFailedToGrow = true;
      this.balance();
    });
    return undefined;
  }

  /**
   * A start takes 50 ms or more, and only one part is known to be waiting. The more are at work, and the
   * longer the module takes to load, the more it pays to start several runners at once.
   */
  #countStartsAtOnce(busy: number): number {
    const loading = [...this.slots].filter((slot) => slot.startedFor && slot.loading);
    const loadMs = Math.max(0, ...loading.map(({ loadBeganAt }) => clock.now() - loadBeganAt));
    return Math.max(1, busy - READY_FOR_PARTS) + Math.floor(loadMs / SLOW_LOAD_MS) ** 2;
  }

  #listBusy(): Slot[] {
    return [...this.slots].filter((slot) => slot.job);
  }

  #listIdle(): Slot[] {
    return [...this.slots].filter((slot) => !slot.job && !slot.isSpent);
  }

  #countStarting(): number {
    return [...this.slots].filter((slot) => !slot.isStarted || slot.loading).length;
  }

  #assign(slot: Slot, job: Job): void {
    const { step } = job.handler;
    if (slot.keptFor?.step !== step) slot.keptFor = undefined;
    slot.run(job, this.#pending.moduleOf(step), {
      // Starting a runner takes 50 ms or more, which the phase after a hung one can ill afford.
      onLate: () => {
        slot.isNearTimeout = step.retries > 0 || this.#pending.size > this.#listBusy().length;
        this.balance();
      },
      onEnd: (result) => {
        job.end(result);
        this.balance();
      },
    });
  }

  #addSlot(): Slot {
    const env = this.#options.getEnv();
    const runner = this.#options.createRunner(env);
    const slot = new Slot(runner, env, this.#pending.modules(), this.#options);
    this.slots.add(slot);
    void runner.started.then(({ error }) => {
      slot.isStarted = true;
      // Where no runner can start, each module gets that as its failure, and none is tried again.
      if (error && !slot.isSpent && !slot.startedFor) {
        for (const module of this.#pending.modules()) slot.blame(module, error);
        slot.isSpent = true;
        this.#isWarm = false;
      }
      this.balance();
    });
    void runner.died.then((error) => {
      // A request that was under way reports the death itself.
      if (slot.isSpent || slot.job || slot.loading || !slot.isStarted) return;
      // Warming stops here: a replacement would load the same modules and die the same way, for ever.
      slot.isSpent = true;
      this.#isWarm = false;
      this.#options.onIdleDeath?.(error);
      this.balance();
    });
    return slot;
  }

  #preload(slot: Slot): void {
    // A load between two parts could add `exit` listeners, which would run after the last part.
    if (slot.job || slot.keptFor || slot.startedFor || slot.loading || !slot.isStarted) return;
    for (const module of slot.todo) {
      if (this.#pending.ownerOf(module.ref) !== slot.owner) continue;
      slot.todo.delete(module);
      const load = module.users > 0 && !module.failure ? slot.load(module) : 'loaded';
      if (load !== 'loaded') return void load.then(() => this.balance());
    }
  }

  #retire(slot: Slot): void {
    slot.release();
    slot.isSpent = true;
    this.slots.delete(slot);
    this.stopping.add(slot.runner);
    void slot.runner.gone.then(() => this.stopping.delete(slot.runner));
    slot.runner.kill();
  }
}

/** Of the `idle` runners, the one that is best for the handler. */
function pickSlot(idle: Slot[], step: Step, module: Module): Slot | undefined {
  const free = idle.filter((one) => one.canServe(module) && (one.loading ?? module) === module);
  return (
    free.find(({ keptFor }) => keptFor?.step === step) ??
    free.find(({ keptFor, owner }) => owner && !keptFor?.isDirty) ??
    free.find(({ keptFor }) => !keptFor?.isDirty)
  );
}
