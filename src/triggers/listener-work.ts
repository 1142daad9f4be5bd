// Following the work that a trigger's other listeners start, so that the exit can wait for it.
import type { AsyncHook } from 'node:async_hooks';
import { identifyRunningListener, isMadeByNode } from '../runtime/call-sites.js';
import { atInBackground, clock } from '../runtime/clock.js';
import { wrapMethod } from '../runtime/patch.js';
import { isLibuvBusy } from '../runtime/pending-io.js';
import { getSharedState, runAsOurs } from '../runtime/shared-state.js';
import { watchClosings } from './closings.js';

/** Resources that are over once they have called back. */
const REQUEST =
  /^(FSREQ|FILEHANDLECLOSEREQ|GET\w+REQWRAP|QUERYWRAP|\w*(WRITE|CONNECT|SHUTDOWN|SEND)WRAP)/;
const TICK = /^(TickObject|Microtask)$/;
/** Jobs for libuv's thread pool. Nothing tells whether such a job is synchronous, or when it is over. */
const POOL_JOB = /^ZLIB|[A-Z]REQUEST$/;
/** The pool is idle for up to this long between two steps of one job. */
const POOL_QUIET_MS = 20;
/** Between two looks at whether the following can stop. */
const CHECK_MS = 5;

/** Whose code is running. */
interface Context {
  /** Stands for one listener. */
  owner: unknown;
  /** It is the listener's own call, or a tick, timer or callback that merely puts that call off. */
  isDirect: boolean;
}

/** The fields with an underscore are undocumented. Without them, a timer is work until it has fired. */
interface Resource {
  hasRef?(): boolean;
  _idleTimeout?: number;
  _repeat?: number | null;
  _destroyed?: boolean;
}

interface Tracked {
  isOpen(): boolean;
  /** It is forgotten after its callback. */
  isOneOff?: boolean;
  isRepeating?: boolean;
}

/**
 * The work of the listeners is: the promises that their own code makes directly, the servers and streams that
 * they close, and all the referenced timers, handles and requests that descend from their calls.
 * The async hook slows every `await` in the process, so it is on only while such work is pending.
 */
export class ListenerWork {
  /** Of the listeners, for a message. */
  readonly names = new Set<string>();
  hasStarted = false;
  /** Whether any of it needed the event loop, which a promise or a tick does not. */
  hasUsedLoop = false;
  /** A timer that is due after this is a guard, and no work. */
  readonly #getDeadline: () => number;
  /** By async id, the context in which each callback will run. */
  readonly #contexts = new Map<number, Context>();
  readonly #promises = new Map<number, { promise: unknown; parent: number; owner: unknown }>();
  readonly #resources = new Map<unknown, Tracked>();
  /** The listeners that have called `exit()`, whose promise never settles. */
  readonly #exiting = new Set<unknown>();
  readonly #poolJobs = new Set<number>();
  /** When a job for the thread pool was last seen to start or call back. */
  #poolJobAt = -Infinity;
  /** Set until the next tick, while all code that runs is theirs. */
  #getOwner: (() => unknown) | undefined;
  #unhook: (() => void) | undefined;
  #cancelCheck: (() => void) | undefined;

  constructor(getDeadline: () => number) {
    this.#getDeadline = getDeadline;
  }

  /** What is left: nothing, only timers that repeat and so may never end, or work. */
  get pending(): 'none' | 'repeating' | 'work' {
    for (const { owner } of this.#promises.values()) if (!this.#exiting.has(owner)) return 'work';
    const open = [...this.#resources.values()].filter((resource) => resource.isOpen());
    if (open.some(({ isRepeating }) => !isRepeating) || this.#hasPoolJob()) return 'work';
    return open.length > 0 ? 'repeating' : 'none';
  }

  /** Call it before these listeners have their turn. */
  follow(listeners: readonly Function[]): void {
    if (listeners.length === 0) return;
    for (const { name } of listeners) this.names.add(name || 'anonymous');
    this.#openTurn(listeners.length === 1 ? () => listeners[0] : identifyRunningListener);
  }

  /** The listener that is running has called `exit()`, and may be awaiting it. */
  excuseCaller(): void {
    const context = this.#unhook && this.#findContext();
    if (context) this.#exiting.add(context.owner);
  }

  /** Forgets all the work so far. A later `follow` starts anew. */
  stop(): void {
    this.#unhook?.();
    this.#cancelCheck?.();
    this.#unhook = undefined;
    this.#poolJobAt = -Infinity;
    for (const kept of [this.#contexts, this.#promises, this.#resources, this.#poolJobs])
      kept.clear();
  }

  #openTurn(getOwner: () => unknown): void {
    const wasOpen = this.#getOwner !== undefined;
    this.#getOwner = getOwner;
    if (wasOpen) return;
    let isOver = false;
    const endTurn = (): void => {
      if (isOver) return;
      isOver = true;
      this.#getOwner = undefined;
      this.#check();
    };
    runAsOurs(() => {
      // Whichever of the two comes first.
      process.nextTick(endTurn);
      void Promise.resolve().then(endTurn);
      this.#unhook ??= this.#hook();
    });
  }

  #check(): void {
    this.#cancelCheck?.();
    if (this.pending === 'none') return this.stop();
    const again = (): void => this.#check();
    this.#cancelCheck = runAsOurs(() => atInBackground(clock.now() + CHECK_MS, again));
  }

  #findContext(): Context | undefined {
    if (getSharedState().isDelivering) return undefined;
    if (this.#getOwner) return { owner: this.#getOwner(), isDirect: true };
    return this.#contexts.get(process.getBuiltinModule('node:async_hooks').executionAsyncId());
  }

  #hook(): () => void {
    const hook: AsyncHook = process.getBuiltinModule('node:async_hooks').createHook({
      init: this.#note,
      promiseResolve: (id) => void this.#promises.delete(id),
      after: (id) => {
        if (this.#poolJobs.has(id)) this.#poolJobAt = clock.now();
        if (this.#resources.get(id)?.isOneOff) this.#resources.delete(id);
      },
    });
    const undo = [
      watchClosings((isOpen) => {
        const context = this.#findContext();
        if (!context) return undefined;
        this.#track(isOpen, { isOpen });
        return () => this.#openTurn(() => context.owner);
      }),
      // The loser of a race, such as a timeout, may never settle. What awaits the race is followed.
      wrapMethod(Promise, 'race', (_, [entrants], race) => {
        if (!Array.isArray(entrants) || !this.#findContext()) return race(entrants);
        for (const [id, { promise }] of this.#promises)
          if (entrants.includes(promise)) this.#dropChain(id);
        return runAsOurs(() => race(entrants));
      }),
      () => hook.disable(),
    ];
    hook.enable();
    return () => undo.forEach((step) => step());
  }

  readonly #note = (id: number, type: string, parent: number, resource: Resource): void => {
    const context = this.#findContext();
    if (!context) return;
    const { owner } = context;
    const isDeferral = TICK.test(type) || type === 'Timeout' || type === 'Immediate';
    this.#contexts.set(id, { owner, isDirect: context.isDirect && isDeferral });
    if (type === 'PROMISE') {
      // Deeper down, and inside fetch() even here, there are promises that are never meant to settle.
      if (!context.isDirect || isMadeByNode(this.#note)) return;
      this.#promises.set(id, { promise: resource, parent, owner });
      this.hasStarted = true;
    } else if (TICK.test(type)) {
      this.#resources.set(id, { isOpen: () => true, isOneOff: true });
    } else if (REQUEST.test(type)) {
      this.#track(id, { isOpen: () => true, isOneOff: true });
    } else if (POOL_JOB.test(type)) {
      this.#poolJobs.add(id);
      this.#poolJobAt = clock.now();
      this.hasStarted = this.hasUsedLoop = true;
    } else if (resource.hasRef) {
      const dueAt = clock.now() + (resource._idleTimeout ?? 0);
      const isRepeating = Boolean(resource._repeat);
      const isOpen = (): boolean =>
        resource.hasRef?.() === true && !resource._destroyed && dueAt <= this.#getDeadline();
      this.#track(id, { isOpen, isRepeating, isOneOff: isDeferral && !isRepeating });
    }
  };

  #track(key: unknown, tracked: Tracked): void {
    this.#resources.set(key, tracked);
    this.hasStarted = this.hasUsedLoop = true;
  }

  /** Drops a promise, and those that it was derived from with `then`. */
  #dropChain(id: number): void {
    const parent = this.#promises.get(id)?.parent;
    if (this.#promises.delete(id) && parent !== undefined) this.#dropChain(parent);
  }

  #hasPoolJob(): boolean {
    if (this.#poolJobs.size === 0) return false;
    if (isLibuvBusy()) this.#poolJobAt = clock.now();
    return clock.now() < this.#poolJobAt + POOL_QUIET_MS;
  }
}
