import type { EventEmitter } from 'node:events';
import { isSignal } from '../plan/triggers.js';
import type { Cause, Handler, Reason } from '../plan/types.js';
import { clock, inMicrotask } from '../runtime/clock.js';
import { isInsideHost } from '../runtime/host-mark.js';
import { isOurs, listListeners, listOtherListeners, markAsOurs } from './own-listeners.js';
import { isVitestStop } from './test-runners.js';

export interface ListenersOptions {
  hear: (cause: Cause & { trigger: string }) => void;
  /** Told of the application's listeners for a trigger, just before they have their turn. */
  follow?: (listeners: Function[], name: string) => void;
  /** Told each time that `isHeard` or `startsRun` may have changed for a name. */
  onChange?: (name: string) => void;
  prependsListeners: boolean;
  /** Names that the owner hears by means of its own, so that they get no listener here. */
  heardElsewhere?: readonly string[];
  /** The `afterApp` option: a signal must be delivered before any other listener can act on it. */
  afterApp: boolean;
}

type Listener = (...args: unknown[]) => void;

const emitter: EventEmitter = process;

/** How many times in a row we move ahead of one listener. A pause of `ROW_PAUSE_MS` ends the row. */
const MOST_PASSES = 10;
const ROW_PAUSE_MS = 5000;

/** Keeps one listener on `process` for each trigger, and for each name in a handler's `on`. */
export class Listeners {
  readonly #triggers = new Set<string>();
  readonly #handlers = new Map<string, Set<Handler>>();
  readonly #attached = new Map<string, Listener>();
  /**
   * By event, a second listener of ours that only calls `follow`. It is put first when the
   * application has prepended a listener ahead of ours.
   */
  readonly #ahead = new Map<string, Listener>();
  readonly #takenOff = new Set<string>();
  /** By event and source text, how often we have moved ahead of a listener in this row. */
  readonly #passes = new Map<string, number>();
  #passedAt = -Infinity;
  readonly #options: ListenersOptions;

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

  /** Somebody else can take our listener off, and put it back, as `vm` does for `breakOnSigint`. */
  isHeard(name: string): boolean {
    return this.#attached.has(name) && !this.#takenOff.has(name);
  }

  isLastToHear(name: string): boolean {
    return listListeners(name).at(-1) === this.#attached.get(name);
  }

  /** The application's listeners for the event are about to have their turn. */
  followOthers(name: string): void {
    const others = listOtherListeners(name);
    if (others.length > 0 && this.startsRun(name)) this.#options.follow?.(others, name);
  }

  /** The handlers that have `name` in their `on`. */
  listHandlers(name: string): Handler[] {
    return [...(this.#handlers.get(name) ?? [])];
  }

  clear(): void {
    this.#triggers.clear();
    this.#handlers.clear();
    for (const name of this.#attached.keys()) this.#update(name);
  }

  #update(name: string): void {
    const { prependsListeners, heardElsewhere, follow, hear, onChange } = this.#options;
    // A handler module may import the file that sets up the shutdown. That copy must stay idle.
    const isWanted = !isInsideHost() && this.has(name) && !heardElsewhere?.includes(name);
    const attached = this.#attached.get(name);
    if (attached && !isWanted) {
      emitter.off(name, attached).off(name, this.#ahead.get(name) ?? attached);
      this.#attached.delete(name);
      this.#ahead.delete(name);
      this.#takenOff.delete(name);
      if (this.#attached.size === 0)
        emitter.off('newListener', this.#noteAddition).off('removeListener', this.#noteRemoval);
    } else if (isWanted && !attached) {
      const listener = markAsOurs((argument: unknown, number: unknown) => {
        if (isVitestStop(name, number)) return this.#stepAside(name);
        const isFromSystem = isSignal(name) && typeof number === 'number';
        hear({ reason: toReason(name, argument), trigger: name, argument, isFromSystem });
      });
      emitter[prependsListeners ? 'prependListener' : 'on'](name, listener);
      if ((follow || onChange) && this.#attached.size === 0)
        emitter.on('newListener', this.#noteAddition).on('removeListener', this.#noteRemoval);
      this.#attached.set(name, listener);
    }
    onChange?.(name);
  }

  /** Lets a signal have the effect that it would have without us. */
  #stepAside(name: string): void {
    this.clear();
    if (emitter.listenerCount(name) === 0) process.kill(process.pid, name);
  }

  readonly #noteRemoval = (name: string): void => {
    const attached = this.#attached.get(name);
    if (!attached || listListeners(name).includes(attached)) return;
    this.#takenOff.add(name);
    this.#options.onChange?.(name);
  };

  readonly #noteAddition = (name: string, added: Function): void => {
    if (!this.#attached.has(name)) return;
    if (added === this.#attached.get(name) && this.#takenOff.delete(name))
      this.#options.onChange?.(name);
    if (!isOurs(added) && this.#options.follow) this.#stayAhead(name, added);
  };

  /** A listener that is prepended later keeps its place, and its work is followed all the same. */
  #stayAhead(name: string, added: Function): void {
    void inMicrotask(() => {
      const attached = this.#attached.get(name);
      if (!attached || listListeners(name).slice(0, 1).every(isOurs)) return;
      if (!this.#mayPass(name, added)) return;
      if (this.#options.afterApp && isSignal(name))
        return void emitter.prependListener(name, attached).off(name, attached);
      const listener = this.#ahead.get(name) ?? markAsOurs(() => this.followOthers(name));
      emitter.off(name, listener).prependListener(name, listener);
      this.#ahead.set(name, listener);
    });
  }

  /**
   * posthog-node moves its listener to the front whenever another is added, so we stop moving ahead
   * of it after `MOST_PASSES`. A listener is known by its text, since such a library may make a new
   * function each time.
   */
  #mayPass(name: string, listener: Function): boolean {
    if (clock.now() > this.#passedAt + ROW_PAUSE_MS) this.#passes.clear();
    const key = `${name} ${Function.prototype.toString.call(listener)}`;
    const count = this.#passes.get(key) ?? 0;
    if (count === MOST_PASSES) return false;
    this.#passes.set(key, count + 1);
    this.#passedAt = clock.now();
    return true;
  }
}

function toReason(name: string, argument: unknown): Reason {
  if (isSignal(name)) return { type: 'signal', signal: name };
  const isCrash = name === 'uncaughtException' || name === 'unhandledRejection';
  return isCrash ? { type: 'crash', error: argument } : { type: 'event', event: name };
}
