// How the deadline is shared out. docs/guarantees.md explains these figures to users.
import type { Schedule, Step } from '../plan/types.js';
import {
  ABORT_GRACE_MS,
  getShare,
  OVERTIME_LIMIT_MS,
  OVERTIME_MS,
  TAKEOVER_MS,
  THREAD_START_MS,
  TIMER_JITTER_MS,
  WIND_DOWN_LIMIT_MS,
} from '../timing.js';

/** The time that a phase is given. */
export interface Allotment {
  endsAt: number;
  /** The latest that a module of this phase is terminated. */
  killBy: number;
  /** When the last phase must end: the deadline, and any overtime granted so far. */
  limit: number;
  /** How far a module that was slow to start may go on, to have its `reserve`. */
  reserveEndsBy: number;
}

export interface PhaseTime extends Allotment {
  /** What to tell a handler that `endsAt` cuts short, if earlier phases are to blame. */
  shortage?: () => string;
}

export interface LaterPhases {
  count: number;
  /** The reserves of those later phases that have one. */
  reserves: readonly number[];
}

export class Budget {
  readonly #deadline: number;
  readonly #perPhase: number;
  #limit: number;
  /** The `killBy` of the previous phase. */
  #killBy: number;

  /** `previous` is for a run that is resumed. */
  constructor({ timeout, sharesDeadline }: Schedule, startedAt: number, previous?: Allotment) {
    this.#deadline = startedAt + timeout;
    this.#limit = previous?.limit ?? this.#deadline;
    this.#killBy = previous?.killBy ?? -Infinity;
    this.#perPhase = sharesDeadline && timeout !== Infinity ? getShare(timeout) : 0;
  }

  /** The time of a phase that starts at `now`, with its `own` reserve. */
  allot(now: number, own: number, later: LaterPhases): Allotment {
    if (this.#perPhase > 0) this.#grantOvertime(now, own + sum(later.reserves));
    const kept = this.#perPhase && this.#keep(Math.max(0, this.#limit - now), own, later);
    const endsAt = this.#limit - kept;
    // Winding down may take a third of the next phase's share and no more, and none of a reserve.
    const windDown =
      kept > 0 ? Math.max(0, kept - sum(later.reserves)) / later.count / 3 : ABORT_GRACE_MS;
    this.#killBy = Math.min(endsAt + windDown, this.#deadline + WIND_DOWN_LIMIT_MS);
    const laterNeed = sum(later.reserves) + later.count * THREAD_START_MS;
    const reserveEndsBy = Math.min(endsAt, this.#deadline - laterNeed) + OVERTIME_LIMIT_MS;
    return { endsAt, killBy: this.#killBy, limit: this.#limit, reserveEndsBy };
  }

  #grantOvertime(now: number, reserved: number): void {
    const wasHeldUp = isOverdue(this.#killBy, now) || now >= this.#limit;
    const isShort = this.#limit - now < Math.min(this.#perPhase, OVERTIME_MS);
    const needed = Math.max(
      wasHeldUp && isShort ? OVERTIME_MS : 0,
      reserved && reserved + THREAD_START_MS,
    );
    if (needed === 0) return;
    this.#limit = Math.max(this.#limit, Math.min(now + needed, this.#deadline + OVERTIME_LIMIT_MS));
  }

  /** How much of what is `left` is kept for the later phases. */
  #keep(left: number, own: number, { count, reserves }: LaterPhases): number {
    if (count === 0) return 0;
    const share = (this.#perPhase * Math.min(count, 5)) / count;
    const wanted =
      share * (count - reserves.length) +
      sum(reserves.map((ms) => Math.max(share - ms, TAKEOVER_MS)));
    const reserved = Math.min(left, sum(reserves));
    const free = left - reserved;
    // With more than five later phases the shares stop adding up, and the phase after a hung one
    // would get nothing. So each has at least an equal part of what no handler has reserved.
    const most = Math.min((free * count) / (count + 1), free - (own && own + THREAD_START_MS));
    return reserved + Math.max(0, Math.min(wanted, most));
  }
}

/**
 * When the first phase must start. What comes before it is timed as a phase of its own. `reserves`
 * has one number for each phase.
 */
export function findLatestStart(schedule: Schedule, startedAt: number, reserves: number[]): number {
  const later = { count: reserves.length, reserves: reserves.filter(Boolean) };
  return new Budget(schedule, startedAt).allot(startedAt, 0, later).endsAt;
}

/** The phase's time for a handler that began at `beganAt`. A module's start is no part of its reserve. */
export function secureReserve(
  time: PhaseTime,
  { reserve = 0, where }: Step,
  beganAt: number,
): PhaseTime {
  const endsAt = Math.min(beganAt + reserve, time.reserveEndsBy);
  if (where === 'main' || reserve === 0 || !(endsAt > time.endsAt)) return time;
  return { ...time, endsAt, killBy: Math.max(time.killBy, endsAt + TIMER_JITTER_MS) };
}

/** When a module that was aborted at `now` is terminated. */
export function findKillTime({ killBy }: Allotment, now: number): number {
  return Math.min(now + ABORT_GRACE_MS, killBy);
}

/** Whether a timer for `time` must have been held up by a blocked thread. */
export function isOverdue(time: number, now: number): boolean {
  return now > time + TIMER_JITTER_MS;
}

function sum(values: readonly number[]): number {
  return values.reduce((total, value) => total + value, 0);
}
