import { createError, createTypeError, showValue } from '../runtime/errors.js';
import { resolveNeeds } from './needs.js';
import type { Handler, Step } from './types.js';

/** Far above real use: a plan this large is a registration per request that is never undone. */
const MAX_HANDLERS = 100_000;

/** The registered handlers, each under a name of its own. */
export class Plan {
  readonly #byName = new Map<string, Handler>();
  readonly #lastSuffix = new Map<string, number>();

  /** For each phase, the handlers of the shutdown that have a `reserve`, and the largest of these. */
  readonly #reserving = new Map<number, { steps: Set<Step>; largest: number }>();
  #reserved = 0;
  /** A handler has been removed, so the largest reserves, and their sum, may be overstated. */
  #isStale = false;
  readonly #timeout: number;

  constructor(timeout = Infinity) {
    this.#timeout = timeout;
  }

  /** A name that the user chose must be free; a default name is made unique. */
  add(handler: Handler, isNameChosen: boolean): void {
    const { step } = handler;
    if (this.#byName.size >= MAX_HANDLERS) {
      throw createError(
        'ERR_LASTRITES_TOO_MANY_HANDLERS',
        `${showValue(step.name)} is one more than the limit of ${MAX_HANDLERS} handlers. ` +
          'Unregister those that are done, or let one handler close many things.',
      );
    }
    if (isNameChosen && this.#byName.has(step.name)) {
      throw createError(
        'ERR_LASTRITES_DUPLICATE_NAME',
        `\`name\` is ${showValue(step.name)}, which is taken. Choose another, or unregister the first.`,
      );
    }
    if (step.needs) step.needIds = resolveNeeds(step, this.#byName);
    if (step.reserve && step.terminate) this.#reserve(step);
    const base = step.name;
    while (this.#byName.has(step.name)) {
      const suffix = (this.#lastSuffix.get(base) ?? 1) + 1;
      this.#lastSuffix.set(base, suffix);
      step.name = `${base}#${suffix}`;
    }
    this.#byName.set(step.name, handler);
  }

  /** Whether it was registered. */
  remove(handler: Handler): boolean {
    const { name } = handler.step;
    if (this.#reserving.get(handler.step.phase)?.steps.delete(handler.step)) this.#isStale = true;
    return this.#byName.get(name) === handler && this.#byName.delete(name);
  }

  find(name: string): Handler | undefined {
    return this.#byName.get(name);
  }

  /** In running order: by phase, then by registration. */
  list(): Handler[] {
    return [...this.#byName.values()].toSorted((a, b) => a.step.phase - b.step.phase);
  }

  #reserve(step: Step): void {
    const phase = this.#reserving.get(step.phase) ?? { steps: new Set(), largest: 0 };
    const largest = Math.max(phase.largest, step.reserve ?? 0);
    const total = this.#reserved - phase.largest + largest;
    if (total >= this.#timeout && this.#isStale) {
      this.#recount();
      return this.#reserve(step);
    }
    if (total >= this.#timeout) {
      throw createTypeError(
        'ERR_LASTRITES_BAD_OPTION',
        `\`reserve\` is ${step.reserve}, which brings the phases' reserves to ${total} ms and leaves ` +
          `nothing of the ${this.#timeout} ms for the rest. Reserve less, or raise \`timeout\`.`,
      );
    }
    this.#reserving.set(step.phase, { steps: phase.steps.add(step), largest });
    this.#reserved = total;
  }

  #recount(): void {
    this.#isStale = false;
    this.#reserved = 0;
    for (const phase of this.#reserving.values())
      this.#reserved += phase.largest = listReserves(phase.steps)[0] ?? 0;
  }
}

/** For each phase among these steps, the largest `reserve` of its handlers. */
export function listReserves(steps: Iterable<Step>): number[] {
  const largest = new Map<number, number>();
  for (const { phase, reserve = 0 } of steps)
    largest.set(phase, Math.max(largest.get(phase) ?? 0, reserve));
  return [...largest.values()];
}

/** Whether a handler takes part in the shutdown that `trigger` starts. */
export function runsFor({ on, terminate }: Step, trigger: string | undefined): boolean {
  return !on || (terminate && trigger !== undefined && on.includes(trigger));
}
