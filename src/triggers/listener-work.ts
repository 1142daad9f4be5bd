// Following the work that a trigger's other listeners start, so that the exit can wait for it.
import type { AsyncHook } from 'node:async_hooks';
import type { Server } from 'node:net';
import { clock } from '../runtime/clock.js';
import { getSharedState } from '../runtime/shared-state.js';
import { hasBusyPoolThread } from '../runtime/pending-io.js';
import { watchServerClose } from './server-close.js';

/** Requests that are over once they have called back. */
const REQUEST =
  /^(FSREQ|FILEHANDLECLOSEREQ|GET\w+REQWRAP|QUERYWRAP|\w*(WRITE|CONNECT|SHUTDOWN|SEND)WRAP)/;
/** Jobs for libuv's thread pool, of which nothing tells whether they are synchronous or over. */
const POOL_JOB = /^ZLIB|[A-Z]REQUEST$/;

/** The pool is idle for up to this long between two steps of one job. */
const POOL_QUIET_MS = 20;

interface Resource {
  hasRef?(): boolean;
}

/**
 * Their work is the promises that they make in their own turn, the servers that they close, and the
 * referenced timers, handles and requests that descend from that turn. The hook is on only from a
 * trigger that others hear.
 */
export class ListenerWork {
  /** Of the listeners, for a message. */
  readonly names: string[] = [];
  hasStarted = false;
  /** The ids of all that descends from their turn. */
  readonly #descendants = new Set<number>();
  /** Those of their turn that have not settled, each with the promise that it follows. */
  readonly #promises = new Map<number, number>();
  readonly #resources = new Map<number, Resource>();
  /** For a timer that was set as a promise was made: that promise. */
  readonly #timeouts = new Map<number, number>();
  #closingServers = 0;
  #hook: AsyncHook | undefined;
  #turn: 'over' | 'open' | 'open, but for promises' = 'over';
  /** When a job for the thread pool was last seen to start or call back. */
  #poolJobAt: number | undefined;
  readonly #poolJobs = new Set<number>();

  get isPending(): boolean {
    return (
      this.#promises.size + this.#closingServers > 0 ||
      [...this.#resources.values()].some((resource) => resource.hasRef?.() ?? true) ||
      this.#hasPoolJob()
    );
  }

  /** Call it before these listeners have their turn. */
  follow(listeners: readonly Function[]): void {
    if (listeners.length === 0) return;
    for (const { name } of listeners)
      if (!this.names.includes(name || 'anonymous')) this.names.push(name || 'anonymous');
    this.#openTurn();
  }

  /** A listener that awaits `exit()` never ends, and is not to be waited for. */
  dropPromises(): void {
    this.#promises.clear();
    if (this.#turn === 'open') this.#turn = 'open, but for promises';
  }

  stop(): void {
    this.#hook?.disable();
  }

  #openTurn(): void {
    if (this.#turn !== 'over') return;
    const unwatch = watchServerClose((server) => this.#followServer(server));
    // Whichever comes first ends their turn.
    const endTurn = (): void => {
      unwatch();
      this.#turn = 'over';
      if (!this.hasStarted) this.stop();
    };
    process.nextTick(endTurn);
    void Promise.resolve().then(endTurn);
    this.#turn = 'open';
    this.#hook ??= this.#createHook();
    this.#hook.enable();
  }

  /** Its requests in flight are their work too, and so is what its callback starts. */
  #followServer(server: Server): void {
    this.hasStarted = true;
    this.#closingServers++;
    server.prependOnceListener('close', () => {
      this.#closingServers--;
      this.#openTurn();
    });
  }

  #hasPoolJob(): boolean {
    if (this.#poolJobAt === undefined) return false;
    if (hasBusyPoolThread()) this.#poolJobAt = clock.now();
    return clock.now() < this.#poolJobAt + POOL_QUIET_MS;
  }

  #createHook(): AsyncHook {
    const { createHook, executionAsyncId } = process.getBuiltinModule('node:async_hooks');
    return createHook({
      init: (id, type, parent, resource: Resource) => {
        if (getSharedState().isDelivering) return;
        if (this.#turn === 'over' && !this.#descendants.has(executionAsyncId())) return;
        this.#descendants.add(id);
        if (POOL_JOB.test(type)) {
          this.#poolJobs.add(id);
          this.#poolJobAt = clock.now();
        }
        if (type === 'Timeout' && this.#promises.has(id - 1)) this.#timeouts.set(id, id - 1);
        if (type === 'PROMISE') {
          if (this.#turn === 'open') this.#promises.set(id, parent);
        } else if (REQUEST.test(type)) this.#resources.set(id, {});
        // A tick, as after console.log(), is over before anybody could wait for it.
        else if ('hasRef' in resource) this.#resources.set(id, resource);
        this.hasStarted ||=
          this.#promises.size + this.#resources.size > 0 || this.#poolJobs.size > 0;
      },
      promiseResolve: (id) => {
        this.#promises.delete(id);
        this.#timeouts.delete(id + 1);
      },
      after: (id) => {
        if (this.#poolJobs.has(id)) this.#poolJobAt = clock.now();
        if (!this.#resources.get(id)?.hasRef) this.#resources.delete(id);
      },
      destroy: (id) => {
        this.#resources.delete(id);
        const promise = this.#timeouts.get(id);
        if (promise) this.#abandon(promise);
      },
    });
  }

  /** The loser of a race against a timer that was cleared never settles, nor does what follows it. */
  #abandon(promise: number): void {
    this.#promises.delete(promise);
    for (const [id, parent] of this.#promises) if (parent === promise) this.#abandon(id);
  }
}
