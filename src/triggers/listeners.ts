import type { EventEmitter } from 'node:events';
import { DEFAULT_TRIGGERS, isSignal } from '../plan/triggers.js';
import type { Cause, Handler, Reason } from '../plan/types.js';
import { isInsideHost } from '../runtime/host-mark.js';
import { listenToLaunchers } from './launchers.js';

/** Tells our listeners, in any copy of the package, from the application's. */
const OURS = Symbol.for('lastrites.listener');

/** Keeps one listener on `process` for each trigger, and for each name in a handler's `on`. */
export class Listeners {
  readonly #triggers = new Set<string>();
  readonly #handlers = new Map<string, Set<Handler>>();
  readonly #attached = new Map<string, (argument: unknown) => void>();
  readonly #deliver: (cause: Cause) => void;
  readonly #attach: 'prependListener' | 'on';
  #dropLaunchers: (() => void) | undefined;

  constructor(deliver: (cause: Cause) => void, goFirst: boolean) {
    this.#deliver = deliver;
    this.#attach = goFirst ? 'prependListener' : 'on';
  }

  setTrigger(name: string, isOn: boolean): void {
    if (isOn) this.#triggers.add(name);
    else this.#triggers.delete(name);
    this.#update(name);
  }

  setHandler(handler: Handler, isOn: boolean): void {
    for (const name of handler.step.on ?? []) {
      const handlers = this.#handlers.get(name) ?? new Set();
      if (isOn) handlers.add(handler);
      else handlers.delete(handler);
      this.#handlers.set(name, handlers);
      this.#update(name);
    }
  }

  /** Also hears pm2 and a cluster's primary. */
  includeLaunchers(): void {
    this.#dropLaunchers = listenToLaunchers(this.#deliver);
  }

  /** The handlers that have taken `name` out of the triggers. */
  nonTerminating(name: string): Handler[] {
    return [...(this.#handlers.get(name) ?? [])].filter(({ step }) => !step.terminate);
  }

  clear(): void {
    this.#dropLaunchers?.();
    this.#triggers.clear();
    this.#handlers.clear();
    for (const name of this.#attached.keys()) this.#update(name);
  }

  #update(name: string): void {
    const emitter: EventEmitter = process;
    // A handler module may import the file that sets up the shutdown. That copy must stay idle.
    const isWanted =
      !isInsideHost() && (this.#triggers.has(name) || Boolean(this.#handlers.get(name)?.size));
    const attached = this.#attached.get(name);
    if (attached && !isWanted) {
      emitter.off(name, attached);
      this.#attached.delete(name);
    } else if (isWanted && !attached) {
      const listener = (argument: unknown): void =>
        this.#deliver({ reason: toReason(name, argument), trigger: name, argument });
      emitter[this.#attach](name, Object.assign(listener, { [OURS]: true }));
      this.#attached.set(name, listener);
    }
  }
}

/** The default list leaves SIGUSR2 to whoever has it already, such as `--report-on-signal`. */
export function chooseTriggers(triggers: readonly string[]): readonly string[] {
  const isTaken = process.listeners('SIGUSR2').some((listener) => !(OURS in listener));
  if (triggers !== DEFAULT_TRIGGERS || !isTaken) return triggers;
  return triggers.filter((name) => name !== 'SIGUSR2');
}

function toReason(name: string, argument: unknown): Reason {
  if (isSignal(name)) return { type: 'signal', signal: name };
  const isCrash = name === 'uncaughtException' || name === 'unhandledRejection';
  return isCrash ? { type: 'crash', error: argument } : { type: 'event', event: name };
}
