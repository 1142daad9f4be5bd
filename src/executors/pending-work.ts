import type { ModuleRef, Step } from '../plan/types.js';
import { url } from '../runtime/builtins.js';
import { reviveError, type ErrorInfo } from '../runtime/error-info.js';
import { createError, showValue, type CodedError } from '../runtime/errors.js';

/** A module that at least one handler calls. */
export interface Module {
  ref: ModuleRef;
  users: number;
  /** Why it did not load. It is not tried again. */
  failure?: CodedError;
}

/** The work that a pool has yet to do: which modules, and how many of them at once. */
export class PendingWork {
  readonly #steps = new Set<Step>();
  readonly #modules = new Map<string, Module>();
  /** How many runners each phase can use. */
  readonly #widths = new Map<number, number>();
  readonly #partsWidth: number;

  constructor(partsWidth: number) {
    this.#partsWidth = partsWidth;
  }

  get size(): number {
    return this.#steps.size;
  }

  get widest(): number {
    let widest = 0;
    for (const width of this.#widths.values()) widest = Math.max(widest, width);
    return widest;
  }

  modules(): Iterable<Module> {
    return this.#modules.values();
  }

  /** The step's module, shared with the others that call the same export. */
  moduleOf(step: Step): Module {
    return this.#modules.get(keyOf(step)) ?? { ref: step.module as ModuleRef, users: 0 };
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

    const width =
      (this.#widths.get(step.phase) ?? 0) +
      change * (step.source === 'parts' ? this.#partsWidth : 1);
    if (width > 0) this.#widths.set(step.phase, width);
    else this.#widths.delete(step.phase);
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
