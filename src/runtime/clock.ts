import { timers, workerThreads } from './builtins.js';
import { tryCall } from './errors.js';
import { IS_NODE } from './is-node.js';
import { getOurTimers } from './shared-state.js';

export interface Clock {
  /** In ms, on a scale that all threads and child processes share. */
  now(): number;
  /** Calls back at `time`, never before it and never synchronously. Returns the cancellation. */
  at(time: number, callback: () => void): () => void;
  /** Calls back in the next turn of the event loop. Returns the cancellation. */
  onNextTurn(callback: () => void): () => void;
}

/** Node fires a longer timer at once. */
const MAX_TIMER_MS = 2 ** 31 - 1;
// Taken now, so that fake timers which a test installs later do not stop the deadline.
const { setTimeout, clearTimeout, setImmediate, clearImmediate } = timers;
// Fakes that are installed already hide the real timers. @sinonjs/fake-timers, which Jest and
// Vitest use, keeps the real `hrtime` on its `clock`.
const hrtime =
  (process.hrtime as { clock?: { _hrtime?: NodeJS.HRTime } }).clock?._hrtime ?? process.hrtime;
const startTimer =
  'clock' in setTimeout || setTimeout.name !== 'setTimeout' ? startAtomicTimer : startNodeTimer;

/** On Node, `hrtime` is the system's. On Bun and Deno it starts anew in each thread and process. */
const IS_HRTIME_SHARED = IS_NODE;
/** How far the clock of whoever started this thread or process was from `Date.now()`, in ms. */
const SKEW_VARIABLE = 'LASTRITES_CLOCK_SKEW';
const readDate = Date.now;
/**
 * Where `hrtime` is not shared, the time of day carries the clock over to a new thread.
 * `Date.now()` is read only as the thread starts, so setting the system's time, before or after,
 * moves no deadline.
 */
const origin = IS_HRTIME_SHARED
  ? 0
  : readDate() + (Number(tryCall(() => process.env[SKEW_VARIABLE])) || 0) - readHrtime();

/** A monotonic clock, which our threads and child processes all read alike. */
export const clock: Clock = {
  now: () => origin + readHrtime(),
  at: (time, callback) => setTimerAt(time, callback, true),
  onNextTurn(callback) {
    // Where `setTimeout` is a fake, `setImmediate` may be one too.
    if (startTimer !== startNodeTimer) return setTimerAt(0, callback, true);
    const immediate = setImmediate(callback);
    return () => clearImmediate(immediate);
  },
};

/** What a thread or process that starts now needs in its environment, to read the same clock. */
export function getClockEnv(): Record<string, string> {
  return IS_HRTIME_SHARED ? {} : { [SKEW_VARIABLE]: String(clock.now() - readDate()) };
}

/** The source of a function that reads the same clock, for a script that starts now. */
export function getClockSource(): string {
  const source = 'Number(process.hrtime.bigint()) / 1e6';
  if (IS_HRTIME_SHARED) return `() => ${source}`;
  return `((origin) => () => origin + ${source})(Date.now() + ${clock.now() - readDate()} - ${source})`;
}

/** Like `clock.at`, but it does not keep the event loop alive. */
export function atInBackground(time: number, callback: () => void): () => void {
  return setTimerAt(time, callback, false);
}

/**
 * Calls back once `isDue`, but only if something else is keeping the event loop alive. A timer alone
 * would not do: it can fire at the end of the loop's very last turn. Returns the cancellation.
 */
export function callIfLoopLives(callback: () => void, isDue = (): boolean => true): () => void {
  let isCancelled = false;
  const look = (): void => {
    if (isDue()) timers.setImmediate(confirm).unref();
  };
  const confirm = (): void => {
    if (isCancelled || !isDue()) return;
    cancel();
    callback();
  };
  const timer = timers.setInterval(look, 1).unref();
  const cancel = (): void => {
    isCancelled = true;
    timers.clearInterval(timer);
  };
  return cancel;
}

export function sleepUntil(time: number): Promise<void> {
  return new Promise((resolve) => clock.at(time, resolve));
}

/** Blocks this thread. */
export function sleepSync(ms: number): void {
  Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, ms);
}

/** Resolves in a later turn of the event loop. */
export function nextTurn(): Promise<void> {
  return new Promise((resolve) => clock.onNextTurn(resolve));
}

/**
 * Calls back in a real microtask. zone.js would run a callback of `then` as soon as each listener
 * returns, but it cannot patch `await`.
 */
export async function inMicrotask(callback: () => void): Promise<void> {
  // oxlint-disable-next-line typescript/await-thenable, unicorn/no-unnecessary-await
  await undefined;
  callback();
}

/** The promise's value, or `undefined` if `time` comes first. */
export function settleBy<T>(time: number, promise: Promise<T>): Promise<T | undefined> {
  return new Promise((resolve, reject) => {
    const cancel = clock.at(time, () => resolve(undefined));
    promise.then(resolve, reject).finally(cancel);
  });
}

/** Polls until `isDone`, or `time` at the latest. Resolves with whether it is done. */
export async function pollUntil(time: number, isDone: () => boolean): Promise<boolean> {
  while (!isDone()) {
    if (clock.now() >= time) return false;
    await sleepUntil(clock.now() + 1);
  }
  return true;
}

function readHrtime(): number {
  const [seconds, nanoseconds] = hrtime();
  return seconds * 1e3 + nanoseconds / 1e6;
}

function setTimerAt(time: number, callback: () => void, holdsLoop: boolean): () => void {
  if (time === Infinity) return () => {};
  const wait = (): (() => void) => {
    const ms = Math.min(MAX_TIMER_MS, Math.max(1, Math.ceil(time - clock.now())));
    return startTimer(check, ms, holdsLoop);
  };
  // Timers count from the loop's cached time, so they can fire early.
  const check = (): void => {
    if (clock.now() >= time) callback();
    else cancel = wait();
  };
  let cancel = wait();
  return () => cancel();
}

function startNodeTimer(callback: () => void, ms: number, holdsLoop: boolean): () => void {
  const timer = setTimeout(() => {
    getOurTimers().delete(timer);
    callback();
  }, ms);
  if (holdsLoop) getOurTimers().add(timer);
  else timer.unref();
  return () => {
    getOurTimers().delete(timer);
    clearTimeout(timer);
  };
}

/** No fake timer replaces `Atomics.waitAsync`. It does not hold the event loop, so a port does that. */
function startAtomicTimer(callback: () => void, ms: number, holdsLoop: boolean): () => void {
  const cell = new Int32Array(new SharedArrayBuffer(4));
  const { port1 } = new workerThreads.MessageChannel();
  if (holdsLoop) port1.ref();
  void Promise.resolve(Atomics.waitAsync(cell, 0, 0, ms).value).then(() => {
    port1.close();
    if (cell[0] === 0) callback();
  });
  return () => {
    cell[0] = 1;
    Atomics.notify(cell, 0);
  };
}
