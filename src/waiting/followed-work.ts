// Following the work that other listeners and function handlers start, so that the exit can wait.
import { identifyRunningListener, isMadeByNode, listNodeCalls } from '../runtime/call-sites.js';
import { atInBackground, clock, inMicrotask } from '../runtime/clock.js';
import { wrapMethod } from '../runtime/patch.js';
import { getSharedState, runAsOurs } from '../runtime/shared-state.js';
import { watchClosings, type Closing } from './closings.js';
import { describeResource, type Resource, type Tracked } from './resources.js';
import { WORK_RULES, type WorkRules } from './work-rules.js';

/** How often to check whether any work is left, so that the async hook can be turned off. */
const CHECK_MS = 5;

/** Whose code is running. */
interface Context {
  /** Stands for one listener or function. */
  owner: unknown;
  /** The code is the listener's own call, or a tick or timer that merely defers the rest of it. */
  isDirect: boolean;
}

/**
 * The pending work of either the other listeners or the function handlers. work-rules.ts says what
 * counts as work for each. The async hook slows every `await` in the process, so it is on only while
 * work is pending.
 */
export class FollowedWork {
  /** The names of the listeners, for the message that says that their work was cut. */
  readonly names = new Set<string>();
  hasStarted = false;
  hasClosedServer = false;
  /** Whether any of the work has held the event loop, which a promise or a tick does not. */
  hasUsedLoop = false;
  readonly #rules: WorkRules;
  /** A timer that is due after this is a guard against a hang, and is not waited for. */
  readonly #getDeadline: () => number;
  /** By async id, the context in which each callback will run. */
  readonly #contexts = new Map<number, Context>();
  readonly #promises = new Map<number, { promise: unknown; parent: number; owner: unknown }>();
  readonly #resources = new Map<unknown, Tracked & { owner: unknown }>();
  /** Listeners that await `exit()`, which never settles, and functions that returned a promise. */
  readonly #excused = new Set<unknown>();
  /** Set during a turn in which all code that runs is followed. Says whose code is running. */
  #getOwner: (() => unknown) | undefined;
  /** Set during the call of a function. */
  #caller: { name: string } | undefined;
  #unhook: (() => void) | undefined;
  #cancelCheck: (() => void) | undefined;

  constructor(of: keyof typeof WORK_RULES, getDeadline: () => number) {
    this.#rules = WORK_RULES[of];
    this.#getDeadline = getDeadline;
  }

  get isFollowing(): boolean {
    return this.#unhook !== undefined;
  }

  /** What is left: nothing, only timers that repeat and so may never end, or work. */
  get pending(): 'none' | 'repeating' | 'work' {
    for (const { owner } of this.#promises.values()) if (!this.#excused.has(owner)) return 'work';
    const open = this.#listOpen();
    if (open.some(({ isRepeating }) => !isRepeating)) return 'work';
    return open.length > 0 ? 'repeating' : 'none';
  }

  /** Whether data would be lost if the event loop never turned again. */
  get holdsData(): boolean {
    return this.#listOpen().some((resource) => resource.holdsData?.());
  }

  /** Call it just before the event is emitted to these listeners. */
  follow(listeners: readonly Function[]): void {
    if (listeners.length === 0) return;
    for (const { name } of listeners) this.names.add(name || 'anonymous');
    this.#openTurn(listeners.length === 1 ? () => listeners[0] : identifyRunningListener);
  }

  /** Calls a function. If it returns a promise, that is taken to stand for all of its work. */
  followCall(name: string, call: () => unknown, isPromise: (value: unknown) => boolean): unknown {
    const wasFollowing = this.isFollowing;
    const caller = (this.#caller = { name });
    this.#unhook ??= this.#hook();
    try {
      const returned = call();
      if (isPromise(returned)) this.#excused.add(caller);
      return returned;
    } finally {
      this.#caller = undefined;
      const hasWork = this.#contexts.size + this.#resources.size > 0 && !this.#excused.has(caller);
      if (!wasFollowing && hasWork) this.#checkSoon();
      else if (!wasFollowing) this.stop();
    }
  }

  /** The listener that is running has called `exit()`, and may be awaiting it. */
  excuseCaller(): void {
    const context = this.#unhook && this.#findContext();
    if (context) this.#excused.add(context.owner);
  }

  /** Forgets all the work so far. A later `follow` starts anew. */
  stop(): void {
    this.#unhook?.();
    this.#cancelCheck?.();
    this.#unhook = undefined;
    for (const kept of [this.#contexts, this.#promises, this.#resources]) kept.clear();
  }

  /** The names of the function handlers that still have work open. */
  listCallers(): string[] {
    return [...new Set(this.#listOpen().map(({ owner }) => (owner as { name: string }).name))];
  }

  #listOpen(): (Tracked & { owner: unknown })[] {
    const isExcused = (owner: unknown): boolean =>
      this.#rules.excuses === 'everything' && this.#excused.has(owner);
    return [...this.#resources.values()].filter((one) => !isExcused(one.owner) && one.isOpen());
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
      if (this.#rules.waitsAfterTurn) this.#checkSoon();
      else this.#check();
    };
    runAsOurs(() => {
      // The turn ends at the next tick or the next microtask, whichever comes first.
      process.nextTick(endTurn);
      void inMicrotask(endTurn);
      this.#unhook ??= this.#hook();
    });
  }

  #check(): void {
    if (this.pending === 'none') this.stop();
    else this.#checkSoon();
  }

  #checkSoon(): void {
    this.#cancelCheck?.();
    const check = (): void => this.#check();
    this.#cancelCheck = runAsOurs(() => atInBackground(clock.now() + CHECK_MS, check));
  }

  #findContext(): Context | undefined {
    if (this.#caller) return { owner: this.#caller, isDirect: false };
    if (getSharedState().isDelivering) return undefined;
    if (this.#getOwner) return { owner: this.#getOwner(), isDirect: this.#rules.awaitsPromises };
    return this.#contexts.get(process.getBuiltinModule('node:async_hooks').executionAsyncId());
  }

  #hook(): () => void {
    const hook = process.getBuiltinModule('node:async_hooks').createHook({
      init: this.#note,
      promiseResolve: (id) => void this.#promises.delete(id),
      after: (id) => {
        if (this.#resources.get(id)?.isOneOff) this.#resources.delete(id);
      },
    });
    const undo = [
      watchClosings((closing) => this.#noteClosing(closing), this.#getDeadline),
      () => hook.disable(),
    ];
    if (this.#rules.awaitsPromises) undo.push(this.#watchRaces());
    hook.enable();
    return () => undo.forEach((step) => step());
  }

  /** The loser of a race, such as a timeout, may never settle. What awaits the race is followed. */
  #watchRaces(): () => void {
    return wrapMethod(Promise, 'race', (_, [entrants], race) => {
      if (!Array.isArray(entrants) || !this.#findContext()) return race(entrants);
      for (const [id, { promise }] of this.#promises)
        if (entrants.includes(promise)) this.#dropChain(id);
      return runAsOurs(() => race(entrants));
    });
  }

  #noteClosing(closing: Closing): (() => void) | undefined {
    const context = this.#findContext();
    if (!context || !this.#rules.awaitsClosing(closing)) return undefined;
    this.hasClosedServer ||= closing.kind === 'server';
    this.#track(closing, closing, context.owner);
    return () => this.#openTurn(() => context.owner);
  }

  readonly #note = (id: number, type: string, parent: number, resource: Resource): void => {
    const context = this.#findContext();
    if (!context || !this.#rules.follows(type)) return;
    const { owner } = context;
    const tracked = describeResource(type, resource, this.#getDeadline, () =>
      listNodeCalls(this.#note),
    );
    this.#contexts.set(id, { owner, isDirect: context.isDirect && tracked?.isDeferral === true });
    if (type === 'PROMISE') {
      // Some promises are never meant to settle. So only those that a listener makes directly
      // count, and not those that Node makes for it, as inside fetch().
      if (!context.isDirect || isMadeByNode(this.#note)) return;
      this.#promises.set(id, { promise: resource, parent, owner });
      this.hasStarted = true;
    } else if (tracked && this.#rules.awaitsResource(tracked)) {
      this.#track(id, tracked, owner);
    }
  };

  #track(key: unknown, tracked: Tracked, owner: unknown): void {
    this.#resources.set(key, { ...tracked, owner });
    if (tracked.isTick || !this.#rules.notesLoopUse) return;
    this.hasStarted = true;
    // Checked in a microtask, since a timer may be about to be unreferenced, and a job may prove
    // synchronous.
    if (!this.hasUsedLoop)
      runAsOurs(() => void inMicrotask(() => (this.hasUsedLoop ||= tracked.isOpen())));
  }

  /** Drops a promise, and those that it was derived from with `then`. */
  #dropChain(id: number): void {
    const parent = this.#promises.get(id)?.parent;
    if (this.#promises.delete(id) && parent !== undefined) this.#dropChain(parent);
  }
}
