import type { Clock } from '../run/ports.js';
import { timers } from './builtins.js';

/** Node fires a longer timer at once. */
const MAX_TIMER = 2 ** 31 - 1;
// Taken now, so that an application's fake timers do not stop the deadline.
const { setTimeout, clearTimeout } = timers;
const { hrtime } = process;

/** The system's monotonic clock, which threads and child processes all read alike. */
export const clock: Clock = {
  now() {
    const [seconds, nanoseconds] = hrtime();
    return seconds * 1e3 + nanoseconds / 1e6;
  },
  at(time, callback) {
    if (time === Infinity) return () => {};
    const wait = (): NodeJS.Timeout =>
      setTimeout(check, Math.min(MAX_TIMER, Math.max(1, Math.ceil(time - clock.now()))));
    // Timers count from the loop's cached time, so they can fire early.
    const check = (): void => {
      if (clock.now() >= time) callback();
      else timer = wait();
    };
    let timer = wait();
    return () => clearTimeout(timer);
  },
};

export function sleepUntil(time: number): Promise<void> {
  return new Promise((resolve) => clock.at(time, resolve));
}

/** The promise's value, or `undefined` if `time` comes first. */
export function settleBy<T>(time: number, promise: Promise<T>): Promise<T | undefined> {
  return new Promise((resolve, reject) => {
    const cancel = clock.at(time, () => resolve(undefined));
    promise.then(resolve, reject).finally(cancel);
  });
}
