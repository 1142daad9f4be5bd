import { listReserves, type Plan } from '../plan/plan.js';
import type { Handler, Schedule, Step } from '../plan/types.js';
import { Budget } from '../run/budget.js';
import { showValue } from '../runtime/errors.js';
import { warn } from '../runtime/output.js';

/**
 * Warns if the `delay` of a `drain` would use all of its time. A later handler can shorten that
 * time.
 */
export class DelayCheck {
  readonly #plan: Plan;
  readonly #schedule: Schedule;
  readonly #delays = new Map<Handler, number>();
  #isDue = false;

  constructor(plan: Plan, schedule: Schedule) {
    this.#plan = plan;
    this.#schedule = schedule;
  }

  /** Checks in a microtask, once the current batch of registrations is complete. */
  noteHandler(handler: Handler, delay: unknown): void {
    if (typeof delay === 'number' && delay > 0) this.#delays.set(handler, delay);
    if (this.#isDue || this.#delays.size === 0) return;
    this.#isDue = true;
    void Promise.resolve().then(() => this.#check());
  }

  #check(): void {
    this.#isDue = false;
    for (const [handler, delay] of this.#delays) {
      const { step } = handler;
      const isRegistered = this.#plan.find(step.name) === handler;
      const most = Math.round(Math.min(step.timeout, this.#findPhaseTime(step)));
      if (isRegistered && delay < most) continue;
      this.#delays.delete(handler);
      if (!isRegistered) continue;
      warn(
        'ERR_LASTRITES_LONG_DELAY',
        `The \`delay\` of ${showValue(step.name)} is ${delay} ms, but it has ${most} ms at most, so it will ` +
          'time out and cut its requests. Raise `timeout`, or shorten the delay or a later `reserve`.',
      );
    }
  }

  /** The most time that the step's phase can get, which is when the earlier phases take none. */
  #findPhaseTime({ phase }: Step): number {
    const steps = this.#plan.list().flatMap(({ step }) => (step.on ? [] : step));
    const [own = 0] = listReserves(steps.filter((step) => step.phase === phase));
    const later = listReserves(steps.filter((step) => step.phase > phase));
    const reserves = later.filter(Boolean);
    return new Budget(this.#schedule, 0).allot(0, own, { count: later.length, reserves }).endsAt;
  }
}
