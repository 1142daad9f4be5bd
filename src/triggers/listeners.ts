import type { EventEmitter } from 'node:events';
import { isSignal } from '../plan/triggers.js';
import type { Cause, Handler, Reason } from '../plan/types.js';
import { isInsideHost } from '../runtime/host-mark.js';
import { runAsOurs } from '../runtime/shared-state.js';
import { catchRethrows, raiseRejection } from './crashes.js';
import { listenToLaunchers } from './launchers.js';
import { isOurs, listOtherListeners, markAsOurs } from './own-listeners.js';
import { isForTestRunner, isVitestStop } from './test-runners.js';

export interface ListenersOptions {
  deliver: (cause: Cause) => void;
  /** Told of the application's listeners for a trigger, just before they have their turn. */
  follow?: (listeners: Function[], name: string) => void;
  /** Told whether a signal would start the run, each time that this may have changed. */
  onSignalChange?: (signal: string, startsRun: boolean) => void;
  /** Attach ahead of the existing listeners. */
  goesFirst: boolean;
  /** As in `Behaviour`. The `exit` event is then heard by the instance's own listener for it. */
  isNative: boolean;
  /** The `afterApp` option: a signal must be delivered before any other listener can act on it. */
  afterApp: boolean;
}

type Listener = (...args: unknown[]) => void;

const emitter: EventEmitter = process;

/** Keeps one listener on `process` for each trigger, and for each name in a handler's `on`. */
export class Listeners {
  readonly #triggers = new Set<string>();
  readonly #handlers = new Map<string, Set<Handler>>();
  readonly #attached = new Map<string, Listener>();
  /** For a name whose listener somebody has got ahead of: a listener that only calls `follow`. */
  readonly #ahead = new Map<string, Listener>();
  readonly #options: ListenersOptions;
  /** The signal whose listener is off for the moment, by our own doing. */
  #hidden: string | undefined;
  #dropLaunchers: (() => void) | undefined;

  constructor(options: ListenersOptions) {
    this.#options = options;
  }

  has(name: string): boolean {
    return this.#triggers.has(name) || Boolean(this.#handlers.get(name)?.size);
  }

  /** Whether the event would start the run, rather than a non-terminating handler or nothing. */
  startsRun(name: string): boolean {
    return this.has(name) && this.listHandlers(name).every(({ step }) => step.terminate);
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

  /**
   * Takes our listener off for the turn of the others. Some, like signal-exit's, end the process
   * only if they see no listener but their own.
   */
  hideForTurn(name: string): void {
    const listener = this.#attached.get(name) as Listener;
    const show = (): void => {
      this.#hidden = undefined;
      emitter.off('removeListener', showIfNoneLeft);
      if (emitter.listenerCount(name, listener) === 0) emitter.prependListener(name, listener);
    };
    // Ahead of Node's own listener, which would give the signal its default action back.
    const showIfNoneLeft = (): void => (emitter.listenerCount(name) === 0 ? show() : undefined);
    this.#hidden = name;
    emitter.prependListener('removeListener', showIfNoneLeft).off(name, listener);
    process.nextTick(show);
  }

  clear(): void {
    this.#dropLaunchers?.();
    this.#triggers.clear();
    this.#handlers.clear();
    for (const name of this.#attached.keys()) this.#update(name);
  }

  #update(name: string): void {
    const { goesFirst, isNative, follow } = this.#options;
    // A handler module may import the file that sets up the shutdown. That copy must stay idle.
    const isWanted = !isInsideHost() && this.has(name) && !(name === 'exit' && isNative);
    const attached = this.#attached.get(name);
    const guardsCrashes = isNative && name === 'uncaughtException';
    if (attached && !isWanted) {
      emitter.off(name, attached).off(name, this.#ahead.get(name) ?? attached);
      this.#attached.delete(name);
      this.#ahead.delete(name);
      if (guardsCrashes) emitter.off('uncaughtExceptionMonitor', this.#guardCrash);
      if (this.#attached.size === 0)
        emitter.off('newListener', this.#stayAhead).off('removeListener', this.#noteSignal);
    } else if (isWanted && !attached) {
      const listener = markAsOurs((argument: unknown, number: unknown) => {
        if (isVitestStop(name, number)) this.#stepAside(name);
        else this.#hear(name, argument, isSignal(name) && typeof number === 'number');
      });
      emitter[goesFirst ? 'prependListener' : 'on'](name, listener);
      if (guardsCrashes) emitter.on('uncaughtExceptionMonitor', this.#guardCrash);
      if (follow && this.#attached.size === 0) emitter.on('newListener', this.#stayAhead);
      if (this.#attached.size === 0 && isNative) emitter.on('removeListener', this.#noteSignal);
      this.#attached.set(name, listener);
    }
    this.#noteSignal(name);
  }

  #hear(name: string, argument: unknown, isFromSystem: boolean): void {
    const { deliver, follow, isNative } = this.#options;
    // node:test may have started after the application.
    if (isNative && isForTestRunner(name) && listOtherListeners(name).length > 0) return;
    this.#follow(name);
    runAsOurs(() =>
      deliver({ reason: toReason(name, argument), trigger: name, argument, isFromSystem }),
    );
    // Once, however many instances there are.
    const isLastToHear = emitter.listeners(name).at(-1) === this.#attached.get(name);
    if (name === 'unhandledRejection' && isNative && this.startsRun(name) && isLastToHear)
      raiseRejection(argument, (listeners) => follow?.(listeners, name));
  }

  /** Lets a signal have the effect that it would have without us. */
  #stepAside(name: string): void {
    this.clear();
    if (emitter.listenerCount(name) === 0) process.kill(process.pid, name);
  }

  #follow(name: string): void {
    const others = listOtherListeners(name);
    if (others.length > 0 && this.startsRun(name)) this.#options.follow?.(others, name);
  }

  /** The application can remove our listener too, as `removeAllListeners` does. */
  readonly #noteSignal = (name: string): void => {
    if (!isSignal(name) || name === this.#hidden) return;
    const attached = this.#attached.get(name);
    const isAttached = attached !== undefined && emitter.rawListeners(name).includes(attached);
    this.#options.onSignalChange?.(name, isAttached && this.startsRun(name));
  };

  readonly #guardCrash = markAsOurs((_: unknown, origin: unknown): void => {
    if (this.startsRun('uncaughtException') && !isForTestRunner('uncaughtException'))
      catchRethrows(origin);
  });

  /** A listener that is prepended later keeps its place, and its work is followed all the same. */
  readonly #stayAhead = (name: string, added: Function): void => {
    if (!this.#attached.has(name) || isOurs(added)) return;
    void Promise.resolve().then(() => {
      const attached = this.#attached.get(name);
      if (!attached || emitter.listeners(name).slice(0, 1).every(isOurs)) return;
      if (this.#options.afterApp && isSignal(name))
        return void emitter.prependListener(name, attached).off(name, attached);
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
