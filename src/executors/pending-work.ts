import type { ModuleRef, Step } from '../plan/types.js';
import { url } from '../runtime/builtins.js';
import { reviveError, type ErrorInfo } from '../runtime/error-info.js';
import { createError, showValue, type CodedError } from '../runtime/errors.js';

/** A module that at least one handler calls. */
export interface Module {
  ref: ModuleRef;
  users: number;
  /** Some runner has loaded it. */
  hasLoaded?: boolean;
  /** Why it did not load. It is not tried again. */
  failure?: CodedError;
}

/** The URL of a module that has runners to itself, or `undefined` for those that share theirs. */
export type Owner = string | undefined;

interface Phase {
  steps: Set<Step>;
  /** How many runners it can use. */
  width: number;
}

/** The work that a pool has yet to do: which modules, and how many of them at once. */
export class PendingWork {
  readonly #steps = new Set<Step>();
  readonly #modules = new Map<string, Module>();
  readonly #phases = new Map<number, Phase>();
  readonly #owners = new Set<Owner>();
  readonly #partsWidth: number;

  constructor(partsWidth: number) {
    this.#partsWidth = partsWidth;
  }

  get size(): number {
    return this.#steps.size;
  }

  get widest(): number {
    let widest = 0;
    for (const { width } of this.#phases.values()) widest = Math.max(widest, width);
    return widest;
  }

  modules(): Iterable<Module> {
    return this.#modules.values();
  }

  /** The step's module, shared with the others that call the same export. */
  moduleOf(step: Step): Module {
    return this.#modules.get(keyOf(step)) ?? { ref: step.module as ModuleRef, users: 0 };
  }

  /** From now on, the module with this URL has runners to itself. */
  addOwner(owner: string): void {
    this.#owners.add(owner);
  }

  ownerOf({ url: href }: ModuleRef): Owner {
    return this.#owners.has(href) ? href : undefined;
  }

  /**
   * The owner of each runner that the work can use, in the order of need, and `most` at most. A runner
   * that has served one phase is counted on for the next, if it `isReused`.
   */
  listRunners(most: number, isReused: boolean): Owner[] {
    const runners: Owner[] = [];
    for (const [, { steps }] of [...this.#phases].toSorted(([a], [b]) => a - b)) {
      const free = isReused ? [...runners] : [];
      for (const step of steps) {
        const owner = this.ownerOf(step.module as ModuleRef);
        for (let count = this.#widthOf(step); count > 0; count--) {
          if (runners.length >= most) return runners;
          if (free.includes(owner)) free.splice(free.indexOf(owner), 1);
          else runners.push(owner);
        }
      }
    }
    return runners;
  }

  add(step: Step): void {
    this.#steps.add(step);
    this.#count(step, 1);
  }

  remove(step: Step): void {
    if (this.#steps.delete(step)) this.#count(step, -1);
  }

  #count(step: Step, change: number): void {
    const module = this.moduleOf(step);
    module.users += change;
    if (module.users > 0) this.#modules.set(keyOf(step), module);
    else this.#modules.delete(keyOf(step));

    const phase = this.#phases.get(step.phase) ?? { steps: new Set(), width: 0 };
    phase.width += change * this.#widthOf(step);
    if (change > 0) phase.steps.add(step);
    else phase.steps.delete(step);
    if (phase.width > 0) this.#phases.set(step.phase, phase);
    else this.#phases.delete(step.phase);
  }

  #widthOf({ source }: Step): number {
    return source === 'parts' ? this.#partsWidth : 1;
  }
}

export function createLoadError({ ref }: Module, cause: ErrorInfo): CodedError {
  const file = showValue(url.fileURLToPath(ref.url));
  return createError(
    'ERR_LASTRITES_LOAD_FAILED',
    `The handler module ${file} did not load: ${cause.name}: ${explainLoadError(cause)}`,
    { cause: reviveError(cause) },
  );
}

/** The error's message, with the remedy for a module that imports the application's server. */
export function explainLoadError({ code, message }: ErrorInfo): string {
  if (code !== 'EADDRINUSE') return message;
  return (
    `${message}. A module has its own copy of all that it imports, so importing the server starts a ` +
    'second one. Move what both need to a file without side effects, and pass state as `data`.'
  );
}

function keyOf({ module }: Step): string {
  return `${module?.url} ${module?.export}`;
}
