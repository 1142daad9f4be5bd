import { clock } from '../runtime/clock.js';
import { tryCall } from '../runtime/errors.js';
import { canStartKiller, startKiller } from '../runtime/killer.js';
import { isShortOfTasks } from '../runtime/task-limit.js';
import { LAST_RESORT_MS, OVERTIME_LIMIT_MS } from '../timing.js';

const STAGE = 0;
const KILLER = 1;
const CAN_START = 2;
const DEADLINE = 0;
const KILL_AT = 1;

const IDLE = 0;
const STARTED = 1;
const WAIVED = 2;

/**
 * The kill that stands behind both threads. A process is costly, so none is started while all goes
 * well: each thread starts it when it has reason to doubt the other, or sees the deadline pass.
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
  }

  /** Where no process can kill this one, the watchdog still does. */
  get isDue(): boolean {
    return clock.now() >= (this.#times[KILL_AT] as number);
  }

  /** `Infinity` for a process that is not ending. */
  setDeadline(deadline: number): void {
    if (deadline > (this.#times[DEADLINE] as number)) this.#stop(IDLE);
    this.#times[DEADLINE] = deadline;
  }

  start(): void {
    const deadline = this.#times[DEADLINE] as number;
    if (deadline === Infinity) return;
    if (Atomics.compareExchange(this.#cells, STAGE, IDLE, STARTED) !== IDLE) return;
    // A process that was suspended past its deadline still gets to report.
    const killAt = Math.max(deadline + LAST_RESORT_MS, clock.now() + OVERTIME_LIMIT_MS);
    this.#times[KILL_AT] = killAt;
    // The tasks that are left are for the handlers.
    if (!this.#cells[CAN_START] || isShortOfTasks()) return;
    Atomics.store(this.#cells, KILLER, startKiller(killAt) ?? 0);
    // The other thread may have changed its mind meanwhile.
    if (Atomics.load(this.#cells, STAGE) !== STARTED) this.#stop(IDLE);
  }

  startIfLate(): void {
    if (clock.now() >= (this.#times[DEADLINE] as number)) this.start();
  }

  /** For good: the end is another instance's business, a debugger's, or a test runner's. */
  waive(): void {
    this.#stop(WAIVED);
  }

  #stop(stage: number): void {
    if (stage === WAIVED) Atomics.store(this.#cells, STAGE, WAIVED);
    else Atomics.compareExchange(this.#cells, STAGE, STARTED, stage);
    this.#times[KILL_AT] = Infinity;
    const killer = Atomics.exchange(this.#cells, KILLER, 0);
    if (killer) tryCall(() => process.kill(killer, 'SIGKILL'));
  }
}
