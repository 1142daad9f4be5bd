import type { Step } from '../plan/types.js';
import type { Execution, Executor, Job } from '../run/ports.js';
import { os } from '../runtime/builtins.js';
import { clock } from '../runtime/clock.js';
import type { ErrorInfo } from '../runtime/error-info.js';
import { getShareOfRest } from '../timing.js';
import type { FinishState } from './finish.js';
import { failWith } from './invoke.js';
import { PendingWork, type Owner } from './pending-work.js';
import type { Runner } from './runner.js';
import { Slot, type SlotOptions } from './slot.js';

export interface PoolOptions extends SlotOptions {
  createRunner: (env: NodeJS.ProcessEnv) => Runner;
  /** How many parts of one handler run at once. */
  width: number;
  maxRunners?: number;
  /** Whether the handlers of later phases get their runners now, as far as there are cores. */
  startsAhead?: boolean;
  /** A runner died between handlers, from something that a module started as it loaded. */
  onIdleDeath?: (error: ErrorInfo) => void;
}

/** Runners beyond one per core are started only once the queue has stood still for this long. */
const GROWTH_DELAY_MS = 10;
/** The share of the cores' time from which another runner would only slow the others down. */
const SATURATED = 0.6;

/** Gives each module handler a runner to itself, and keeps no more runners than the plan needs. */
export class Pool implements Executor {
  /** Runners that were told to stop and have not. */
  readonly stopping = new Set<Runner>();
  readonly slots = new Set<Slot>();
  readonly #options: PoolOptions;
  readonly #pending: PendingWork;
  readonly #queue = new Set<Job>();
  readonly #finishing = new WeakMap<Step, Runner[]>();
  readonly #cores = os.availableParallelism();
  readonly #max: number;
  readonly #onceWarm: (() => void)[] = [];
  #isWarm = false;
  #cancelGrowth: (() => void) | undefined;

  constructor(options: PoolOptions) {
    this.#options = options;
    this.#pending = new PendingWork(options.width);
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
      if (slot.keptFor?.step !== step) continue;
      slot.isSpent ||= slot.keptFor.isDirty;
      slot.keptFor = undefined;
    }
  }

  /** The first call has the runners of the handler's parts finish. It needs no event loop. */
  pollFinish(step: Step): FinishState {
    let runners = this.#finishing.get(step);
    if (!runners) {
      runners = [...this.slots].flatMap(({ keptFor, runner }) =>
        keptFor?.step === step ? runner : [],
      );
      for (const runner of runners) runner.finish();
      this.#finishing.set(step, runners);
    }
    const answers = runners.flatMap(({ finished }) => finished ?? []);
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
    for (const slot of sound) if (slot.job ?? slot.keptFor) isWanted(slot);
    const spare = sound.filter((slot) => !slot.job && !slot.keptFor && !isWanted(slot));
    for (const slot of spare) {
      if (slot.owner === undefined && toStart.length > 0) slot.owner = toStart.shift();
      // Joining a thread at exit takes milliseconds, so each is stopped as soon as it is spare.
      else this.#retire(slot);
    }
    for (const owner of toStart) this.#addSlot().owner = owner;
  }

  #serveQueue(mayGrow: boolean): void {
    for (const job of this.#queue) {
      const module = this.#pending.moduleOf(job.handler.step);
      if (module.failure) {
        this.#queue.delete(job);
        job.begin();
        job.end(failWith(module.failure));
        continue;
      }
      const slots = [...this.slots];
      if (slots.filter((slot) => slot.job).length >= this.#max) break;
      const idle = slots.filter((one) => !one.job && !one.isSpent);
      const free = idle.filter((one) => one.canServe(module) && (one.loading ?? module) === module);
      let slot =
        free.find(({ keptFor }) => keptFor?.step === job.handler.step) ??
        free.find(({ keptFor, owner }) => owner && !keptFor?.isDirty) ??
        free.find(({ keptFor }) => !keptFor?.isDirty);
      if (
        !slot &&
        !mayGrow &&
        slots.length >= this.#cores &&
        idle.every((one) => one.canServe(module))
      ) {
        if (!this.#cancelGrowth) this.#growLater(job);
        return;
      }
      slot ??= this.#addSlot();
      this.#queue.delete(job);
      this.#stopGrowthTimer();
      this.#assign(slot, job);
    }
    this.#stopGrowthTimer();
  }

  /**
   * Starting a thread takes CPU time from the handlers that are running. So while those keep the
   * cores busy, a job waits for their threads, but for no more than a tenth of its time. Four gzip
   * handlers on two cores take a sixth longer without this.
   */
  #growLater({ handler, endsAt }: Job): void {
    const mostMs = handler.step.reserve ? 0 : getShareOfRest(endsAt - clock.now());
    const limit = clock.now() + mostMs;
    const wait = (ms: number): void => {
      const [since, usage] = [clock.now(), process.cpuUsage()];
      this.#cancelGrowth = clock.at(since + ms, () => {
        const { user, system } = process.cpuUsage(usage);
        const load = (user + system) / 1000 / (clock.now() - since) / this.#cores;
        if (load >= SATURATED && clock.now() < limit) return wait(4 * GROWTH_DELAY_MS);
        // One more turn, for the replies that came in while the main thread was busy.
        this.#cancelGrowth = clock.at(0, () => this.balance(true));
      });
    };
    wait(GROWTH_DELAY_MS);
  }

  #stopGrowthTimer(): void {
    this.#cancelGrowth?.();
    this.#cancelGrowth = undefined;
  }

  #assign(slot: Slot, job: Job): void {
    const { step } = job.handler;
    if (slot.keptFor?.step !== step) slot.keptFor = undefined;
    slot.run(job, this.#pending.moduleOf(step), {
      // Starting a runner takes 50 ms or more, which the phase after a hung one can ill afford.
      onLate: () => {
        const busy = [...this.slots].filter((other) => other.job).length;
        slot.isNearTimeout = step.retries > 0 || this.#pending.size > busy;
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
      if (error && !slot.isSpent) {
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
    if (slot.job || slot.keptFor || slot.loading || !slot.isStarted) return;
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
