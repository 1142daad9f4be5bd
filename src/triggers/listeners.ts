import type { EventEmitter } from 'node:events';
import { isSignal } from '../plan/triggers.js';
import type { Cause, Handler, Reason } from '../plan/types.js';
import { isInsideHost } from '../runtime/host-mark.js';
import { isForTestRunner, isVitestStop } from './defaults.js';
import { listenToLaunchers } from './launchers.js';
import type { ListenerWork } from './listener-work.js';
import { isOurs, listOtherListeners, markAsOurs, runAsOurs } from './own-listeners.js';
import { raiseRejection } from './rejections.js';

export interface ListenersOptions {
  deliver: (cause: Cause) => void;
  /** Attach ahead of the existing listeners. */
  goesFirst: boolean;
  /** As in `Behaviour`. The `exit` event is then heard by the instance's own listener for it. */
  isNative: boolean;
  /** Is to follow what the other listeners start. */
  work?: ListenerWork;
}

/** Keeps one listener on `process` for each trigger, and for each name in a handler's `on`. */
export class Listeners {
  readonly #triggers = new Set<string>();
  readonly #handlers = new Map<string, Set<Handler>>();
  readonly #attached = new Map<string, (...args: unknown[]) => void>();
  /** For a name whose listener somebody has got ahead of: one that only starts to follow them. */
  readonly #ahead = new Map<string, () => void>();
  readonly #options: ListenersOptions;
  #dropLaunchers: (() => void) | undefined;

  constructor(options: ListenersOptions) {
    this.#options = options;
  }

  has(name: string): boolean {
    return this.#triggers.has(name) || Boolean(this.#handlers.get(name)?.size);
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
    this.#dropLaunchers = listenToLaunchers(this.#options.deliver);
  }

  /** The handlers that have `name` in their `on`. */
  listHandlers(name: string): Handler[] {
    return [...(this.#handlers.get(name) ?? [])];
  }

  clear(): void {
    this.#dropLaunchers?.();
    this.#triggers.clear();
    this.#handlers.clear();
    for (const name of this.#attached.keys()) this.#update(name);
  }

  #update(name: string): void {
    const emitter: EventEmitter = process;
    const { goesFirst, isNative, work } = this.#options;
    // A handler module may import the file that sets up the shutdown. That copy must stay idle.
    const isWanted = !isInsideHost() && this.has(name) && !(name === 'exit' && isNative);
    const attached = this.#attached.get(name);
    if (attached && !isWanted) {
      emitter.off(name, attached).off(name, this.#ahead.get(name) ?? attached);
      this.#attached.delete(name);
      this.#ahead.delete(name);
      if (this.#attached.size === 0) emitter.off('newListener', this.#stayAhead);
    } else if (isWanted && !attached) {
      const listener = markAsOurs((argument: unknown, number: unknown) => {
        if (isVitestStop(name, number)) this.#stepAside(name);
        else this.#hear(name, argument);
      });
      emitter[goesFirst ? 'prependListener' : 'on'](name, listener);
      if (work && this.#attached.size === 0) emitter.on('newListener', this.#stayAhead);
      this.#attached.set(name, listener);
    }
  }

  #hear(name: string, argument: unknown): void {
    // node:test may have been loaded after the application.
    if (this.#options.isNative && isForTestRunner(name) && listOtherListeners(name).length > 0)
      return;
    this.#follow(name);
    runAsOurs(() =>
      this.#options.deliver({ reason: toReason(name, argument), trigger: name, argument }),
    );
    const { isNative, work } = this.#options;
    // Once, however many instances there are.
    const isLastToHear =
      (process as EventEmitter).listeners(name).at(-1) === this.#attached.get(name);
    if (name === 'unhandledRejection' && isNative && this.#isFinal(name) && isLastToHear)
      raiseRejection(argument, work);
  }

  /** Lets a signal have the effect that it would have without us. */
  #stepAside(name: string): void {
    this.clear();
    if ((process as EventEmitter).listenerCount(name) === 0) process.kill(process.pid, name);
  }

  #follow(name: string): void {
    if (this.#isFinal(name)) this.#options.work?.follow(listOtherListeners(name));
  }

  #isFinal(name: string): boolean {
    return this.listHandlers(name).every(({ step }) => step.terminate);
  }

  /** A listener that is prepended later keeps its place, and its work is followed all the same. */
  readonly #stayAhead = (name: string, added: Function): void => {
    if (!this.#attached.has(name) || isOurs(added)) return;
    void Promise.resolve().then(() => {
      const emitter: EventEmitter = process;
      if (!this.#attached.has(name) || emitter.listeners(name).slice(0, 1).every(isOurs)) return;
      const listener = this.#ahead.get(name) ?? markAsOurs(() => this.#follow(name));
      emitter.off(name, listener).prependListener(name, listener);
      this.#ahead.set(name, listener);
    });
  };
}

function toReason(name: string, argument: unknown): Reason {
  if (isSignal(name)) return { type: 'signal', signal: name };
  const isCrash = name === 'uncaughtException' || name === 'unhandledRejection';
  return isCrash ? { type: 'crash', error: argument } : { type: 'event', event: name };
}
