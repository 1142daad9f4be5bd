import { clock, inMicrotask } from '../runtime/clock.js';
import { tryCall } from '../runtime/errors.js';
import { canStartKiller, KILLER_TASKS, startKiller } from '../runtime/killer.js';
import { staysBusy } from '../runtime/pending-io.js';
import { Risk } from '../runtime/shared-state.js';
import { isShortOfTasks, PLENTY_OF_TASKS } from '../runtime/task-limit.js';
import { EXIT_LIMIT_MS, JOIN_MS, LAST_RESORT_MS, OVERTIME_LIMIT_MS } from '../timing.js';

const STAGE = 0;
const KILLER = 1;
const CAN_START = 2;
/** How many threads are inside `start`. */
const STARTING = 3;
const DEADLINE = 0;
const KILL_AT = 1;

const IDLE = 0;
const STARTED = 1;
const WAIVED = 2;
/** The main thread is inside `process.execve`. */
const REPLACING = 3;

/** https://nodejs.org/api/diagnostics_channel.html#event-processexecve */
const EXECVE_CHANNEL = 'process.execve';

/**
 * Kills the process from outside, if neither the main thread nor the watchdog ends it. Starting a
 * process is costly, so a thread starts the killer only when the other thread seems stuck, or the
 * deadline has passed.
 */
export class LastResort {
  readonly buffer: SharedArrayBuffer;
  readonly #cells: Int32Array;
  readonly #times: Float64Array;

  /** The main thread makes the buffer, and the watchdog is given it. */
  constructor(buffer?: SharedArrayBuffer) {
    this.buffer = buffer ?? new SharedArrayBuffer(32);
    this.#cells = new Int32Array(this.buffer, 0, 4);
    this.#times = new Float64Array(this.buffer, 16, 2);
    if (buffer) return;
    this.#times.fill(Infinity);
    this.#cells[CAN_START] = Number(canStartKiller());
    process
      .getBuiltinModule('node:diagnostics_channel')
      .subscribe(EXECVE_CHANNEL, this.#spareSuccessor);
  }

  /** Whether the watchdog is to kill the process itself, in case no killer could be started. */
  get isDue(): boolean {
    return clock.now() >= (this.#times[KILL_AT] as number);
  }

  /** `Infinity` for a process that is not ending. */
  setDeadline(deadline: number): void {
    if (deadline > (this.#times[DEADLINE] as number)) this.#stop(IDLE);
    this.#times[DEADLINE] = deadline;
  }

  start(): void {
    Atomics.add(this.#cells, STARTING, 1);
    try {
      this.#start();
    } finally {
      Atomics.sub(this.#cells, STARTING, 1);
    }
  }

  startIfLate(): void {
    if (clock.now() >= (this.#times[DEADLINE] as number)) this.start();
  }

  /**
   * For an exit that may hang and cannot use `execve`, where a signal is the only way past a thread
   * that cannot be joined. Neither `waive` nor a later deadline cancels this kill, since the exit
   * cannot be called off.
   */
  guardExit(risk: Risk, deadline: number): void {
    if (process.pid === 1) {
      // No SIGKILL from inside its own namespace reaches PID 1.
      if (risk === Risk.seen) process.abort();
      return;
    }
    const left = deadline + OVERTIME_LIMIT_MS - clock.now();
    // An ordinary exit is tried first, so that the code is lost only when it has to be.
    const killAt = clock.now() + Math.min(EXIT_LIMIT_MS, Math.max(JOIN_MS, left));
    // No handler is left to need tasks, so the killer may take the last ones.
    if (!(risk === Risk.seen && left < 0) && this.#startKiller(killAt, KILLER_TASKS)) return;
    // With no killer to end a hung exit, an ordinary exit is tried only once it is known to be safe.
    if (risk === Risk.seen || staysBusy(killAt - clock.now())) process.kill(process.pid, 'SIGKILL');
  }

  /**
   * Cancels the kill for good, where another instance, a debugger or a test runner decides the end.
   */
  waive(): void {
    this.#stop(WAIVED);
    process
      .getBuiltinModule('node:diagnostics_channel')
      .unsubscribe(EXECVE_CHANNEL, this.#spareSuccessor);
  }

  /**
   * Stops the killer before an `execve`: the new program keeps our process id, and would be killed.
   */
  readonly #spareSuccessor = (): void => {
    if (Atomics.load(this.#cells, STAGE) === WAIVED) return;
    this.#stop(REPLACING);
    // If the watchdog is starting a killer just now, wait until it has stopped that killer again.
    const limit = clock.now() + EXIT_LIMIT_MS;
    while (Atomics.load(this.#cells, STARTING) > 0 && clock.now() < limit);
    // The microtask runs only if `execve` fails.
    void inMicrotask(() => Atomics.compareExchange(this.#cells, STAGE, REPLACING, IDLE));
  };

  #start(): void {
    const deadline = this.#times[DEADLINE] as number;
    if (deadline === Infinity) return;
    if (Atomics.compareExchange(this.#cells, STAGE, IDLE, STARTED) !== IDLE) return;
    // A process that was suspended past its deadline still gets to report.
    const killAt = Math.max(deadline + LAST_RESORT_MS, clock.now() + OVERTIME_LIMIT_MS);
    this.#times[KILL_AT] = killAt;
    // If the cgroup allows few more tasks, those are kept for the handlers' threads.
    Atomics.store(this.#cells, KILLER, this.#startKiller(killAt, PLENTY_OF_TASKS) ?? 0);
    // The other thread may have called `#stop` while the killer was starting.
    if (Atomics.load(this.#cells, STAGE) !== STARTED) this.#stop(IDLE);
  }

  /** Returns the killer's process id, unless none can start with `spareTasks` free in the cgroup. */
  #startKiller(killAt: number, spareTasks: number): number | undefined {
    if (!this.#cells[CAN_START] || isShortOfTasks(spareTasks)) return undefined;
    return startKiller(killAt);
  }

  #stop(stage: number): void {
    if (stage === IDLE) Atomics.compareExchange(this.#cells, STAGE, STARTED, IDLE);
    else Atomics.store(this.#cells, STAGE, stage);
    this.#times[KILL_AT] = Infinity;
    const killer = Atomics.exchange(this.#cells, KILLER, 0);
    if (killer) tryCall(() => process.kill(killer, 'SIGKILL'));
  }
}
