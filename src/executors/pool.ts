import { os } from '../builtins.js';
import { clock } from '../clock.js';
import type { Step } from '../plan/types.js';
import type { ErrorInfo } from '../run/error-info.js';
import type { Execution, Executor, Job } from '../run/ports.js';
import { Demand } from './demand.js';
import { failWith } from './invoke.js';
import type { Runner } from './runner.js';
import { Seat, type SeatOptions } from './seat.js';

export interface PoolOptions extends SeatOptions {
  createRunner: () => Runner;
  maxRunners?: number;
  /** A runner died between handlers, from something that a module started as it loaded. */
  onIdleDeath?: (error: ErrorInfo) => void;
}

/** Runners beyond one per core are started only once the queue has stood still for this long. */
const GROWTH_DELAY = 10;

/** Gives each module handler a runner to itself, and keeps no more runners than the plan needs. */
export class Pool implements Executor {
  /** Runners that were told to stop and have not. */
  readonly stopping = new Set<Runner>();
  readonly seats = new Set<Seat>();
  readonly #options: PoolOptions;
  readonly #demand = new Demand();
  readonly #queue = new Set<Job>();
  readonly #cores = os.availableParallelism();
  readonly #max: number;
  readonly #onceWarm: (() => void)[] = [];
  #isWarm = false;
  #cancelGrowth: (() => void) | undefined;

  constructor(options: PoolOptions) {
    this.#options = options;
    this.#max = options.maxRunners ?? Math.max(8, this.#cores);
  }

  /** Announces a handler that will be run. */
  expect(step: Step): void {
    this.#demand.add(step);
    for (const seat of this.seats) seat.todo.add(this.#demand.moduleOf(step));
  }

  /** The handler will not be run, or not again. Call `balance` afterwards. */
  forget(step: Step): void {
    this.#demand.remove(step);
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
    for (const { failure } of this.#demand.modules()) if (failure) throw failure;
  }

  start(job: Job): Execution {
    const findSeat = (): Seat | undefined => [...this.seats].find((seat) => seat.job === job);
    let stuckAt: string | undefined;
    this.#queue.add(job);
    this.balance();
    return {
      abort: () => {
        const seat = findSeat();
        if (!seat?.isRunning) return false;
        void seat.runner.locate().then((stack) => (stuckAt = stack));
        return true;
      },
      kill: () => {
        const seat = findSeat();
        this.#queue.delete(job);
        if (seat) this.#retire(seat);
        // Not at once: the run may be ending, and then neither queue nor successor is wanted.
        queueMicrotask(() => this.balance());
        return stuckAt;
      },
    };
  }

  /** Kills every runner. A later job still gets a new one. */
  stop(): void {
    this.#isWarm = false;
    this.#queue.clear();
    for (const seat of this.seats) this.#retire(seat);
    this.balance();
  }

  /** Brings the runners in line with the queue and with what is still expected. */
  balance(mayGrow = false): void {
    for (const seat of this.seats) if (seat.isSpent && !seat.job) this.#retire(seat);
    this.#serveQueue(mayGrow);

    const needed = this.#isWarm ? Math.min(this.#demand.widest, this.#max) : 0;
    const sound = [...this.seats].filter((seat) => !seat.isDoomed);
    // Joining a thread at exit takes milliseconds, so each is stopped as soon as it is spare.
    const free = sound.filter((seat) => !seat.job).toReversed();
    for (const seat of free.slice(0, Math.max(0, sound.length - needed))) this.#retire(seat);
    for (let count = sound.length; count < Math.min(needed, this.#cores); count++) this.#addSeat();

    for (const seat of this.seats) this.#preload(seat);
    if ([...this.seats].every((seat) => seat.job ?? (seat.isStarted && !seat.loading))) {
      for (const resolve of this.#onceWarm.splice(0)) resolve();
    }
  }

  #serveQueue(mayGrow: boolean): void {
    for (const job of this.#queue) {
      const module = this.#demand.moduleOf(job.handler.step);
      if (module.failure) {
        this.#queue.delete(job);
        job.begin();
        job.end(failWith(module.failure));
        continue;
      }
      const seats = [...this.seats];
      if (seats.filter((seat) => seat.job).length >= this.#max) break;
      let seat = seats.find(
        (one) => !one.job && !one.isSpent && (one.loading ?? module) === module,
      );
      if (!seat && !mayGrow && seats.length >= this.#cores) {
        this.#cancelGrowth ??= clock.at(clock.now() + GROWTH_DELAY, () => {
          // One more turn, for the replies that came in while the main thread was busy.
          this.#cancelGrowth = clock.at(0, () => this.balance(true));
        });
        return;
      }
      seat ??= this.#addSeat();
      this.#queue.delete(job);
      this.#stopGrowthTimer();
      this.#assign(seat, job);
    }
    this.#stopGrowthTimer();
  }

  #stopGrowthTimer(): void {
    this.#cancelGrowth?.();
    this.#cancelGrowth = undefined;
  }

  #assign(seat: Seat, job: Job): void {
    const { step } = job.handler;
    seat.run(job, this.#demand.moduleOf(step), {
      // Starting a runner takes 50 ms or more, which the phase after a hung one can ill afford.
      onLate: () => {
        const busy = [...this.seats].filter((other) => other.job).length;
        seat.isDoomed = step.retries > 0 || this.#demand.size > busy;
        this.balance();
      },
      onEnd: (result) => {
        job.end(result);
        this.balance();
      },
    });
  }

  #addSeat(): Seat {
    const runner = this.#options.createRunner();
    const seat = new Seat(runner, this.#demand.modules(), this.#options);
    this.seats.add(seat);
    void runner.started.then(({ error }) => {
      seat.isStarted = true;
      // Where no runner can start, each module gets that as its failure, and none is tried again.
      if (error && !seat.isSpent) {
        for (const module of this.#demand.modules()) seat.blame(module, error);
        seat.isSpent = true;
        this.#isWarm = false;
      }
      this.balance();
    });
    void runner.gone.then((error) => {
      // A request that was under way reports the death itself.
      if (seat.isSpent || seat.job || seat.loading || !seat.isStarted) return;
      // Its successor would load the same modules and die the same way, for ever.
      seat.isSpent = true;
      this.#isWarm = false;
      this.#options.onIdleDeath?.(error);
      this.balance();
    });
    return seat;
  }

  #preload(seat: Seat): void {
    if (seat.job || seat.loading || !seat.isStarted) return;
    for (const module of seat.todo) {
      seat.todo.delete(module);
      const load = module.users > 0 && !module.failure ? seat.load(module) : 'loaded';
      if (load !== 'loaded') return void load.then(() => this.balance());
    }
  }

  #retire(seat: Seat): void {
    seat.release();
    seat.isSpent = true;
    this.seats.delete(seat);
    this.stopping.add(seat.runner);
    void seat.runner.gone.then(() => this.stopping.delete(seat.runner));
    seat.runner.kill();
  }
}
