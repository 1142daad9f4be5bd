// After the last handler: the wait for what functions, other listeners and `beforeExit` start.
import type { Reason } from '../plan/types.js';
import { roundTime, type Outcome } from '../run/outcome.js';
import { clock, nextTurn, pollUntil } from '../runtime/clock.js';
import { DEFAULT_TIMEOUT, SHORT_WAIT_MS } from '../timing.js';
import type { AppShutdown } from './app-shutdown.js';
import type { FollowedWork } from './followed-work.js';
import { listOtherListeners } from '../triggers/own-listeners.js';

export interface LingerOptions {
  app: AppShutdown;
  functions: FollowedWork;
  reason: Reason;
  /** The `linger` option. */
  most: number | undefined;
  deadline: number;
  /** Waits for the application, with nothing of ours holding the event loop. */
  awaitApp(this: void, limit: number, isDone: () => boolean): Promise<boolean>;
}

interface Lingering extends Pick<Outcome, 'linger' | 'hasCutWork'> {
  /** Lines for stderr, one for each thing that was cut. */
  complaints: string[];
}

interface Cut {
  what: string;
  isRepeating?: boolean;
  remedy: string;
}

export function hasWorkToWaitFor(options: LingerOptions): boolean {
  return options.functions.isFollowing || hasListenersToWaitFor(options);
}

export function endsByItself(reason: Reason): boolean {
  return reason.type === 'event' && reason.event === 'beforeExit';
}

function hasListenersToWaitFor(options: LingerOptions): boolean {
  return options.app.work.hasStarted || isBeforeExitDue(options);
}

/** Whether to wait for `beforeExit`, which Node would emit after the application's own shutdown. */
function isBeforeExitDue({ app, reason, most }: LingerOptions): boolean {
  if (reason.type !== 'signal' || app.isOver || most === 0) return false;
  return listOtherListeners('beforeExit').length > 0;
}

export async function linger(options: LingerOptions): Promise<Lingering> {
  const { app, functions, most, deadline } = options;
  const start = clock.now();
  const limit = Math.min(start + (most ?? Infinity), Math.max(deadline, start + SHORT_WAIT_MS));
  // What a function has queued, such as a microtask, may be about to start its I/O.
  if (functions.isFollowing) await nextTurn();
  const hasIo = functions.pending !== 'none';
  const cuts = [
    hasIo ? await awaitFunctions(functions, limit) : undefined,
    hasListenersToWaitFor(options) ? await awaitListeners(options, limit) : undefined,
  ].flatMap((cut) => cut ?? []);
  functions.stop();
  if (!hasIo && !app.work.hasStarted && cuts.length === 0) return { complaints: [] };

  const duration = roundTime(clock.now() - start);
  const raise = `Raise \`${most === undefined ? 'timeout' : 'linger'}\`, or `;
  return {
    linger: { duration, status: cuts.length > 0 ? 'timeout' : 'ok' },
    hasCutWork: most === undefined && cuts.some(({ isRepeating }) => !isRepeating),
    complaints: cuts.map(
      ({ what, isRepeating, remedy }) =>
        `${what} was cut after ${Math.round(duration)} ms. ${isRepeating ? '' : raise}${remedy}.`,
    ),
  };
}

async function awaitFunctions(work: FollowedWork, limit: number): Promise<Cut | undefined> {
  if (await pollUntil(limit, () => work.pending === 'none')) return undefined;
  const what = `I/O that a handler started (${work.listCallers().join(', ')})`;
  return { what, remedy: 'return a promise from it and give it a `reserve`' };
}

async function awaitListeners(options: LingerOptions, limit: number): Promise<Cut | undefined> {
  const { app, reason } = options;
  const { work } = app;
  // Even with no deadline, a timer that repeats must not hold the process for ever.
  const patienceEnd = limit === Infinity ? clock.now() + DEFAULT_TIMEOUT : Infinity;
  // A socket that has just been closed holds the event loop for a moment longer.
  const grace = isBeforeExitDue(options) ? SHORT_WAIT_MS : 0;
  let busyAt = clock.now();
  const isDone = (): boolean => {
    const { pending } = work;
    if (pending !== 'none') busyAt = clock.now();
    if (pending === 'repeating') return clock.now() > patienceEnd;
    return pending === 'none' && !isInBeforeExit() && clock.now() >= busyAt + grace;
  };
  const isInBeforeExit = (): boolean => app.hasEmptiedLoop && !app.isOver;
  // Node calls a `beforeExit` listener that has used the event loop again, once that is empty.
  if ((endsByItself(reason) && work.hasUsedLoop) || !isDone())
    await options.awaitApp(limit, isDone);
  const { pending } = work;
  const isCut = pending !== 'none' || isInBeforeExit();
  app.end();
  if (!isCut) return undefined;
  const who = `that other listeners started (${[...work.names].join(', ')})`;
  return pending === 'repeating'
    ? { what: `a repeating timer ${who}`, isRepeating: true, remedy: 'Clear it or unref() it' }
    : { what: `work ${who}`, remedy: 'register it as a handler' };
}
