import type { Observer } from './ports.js';

/** One observer that tells each of these, in order. */
export function combineObservers(observers: readonly Observer[]): Observer {
  return {
    phaseStart: (endsAt) => observers.forEach((one) => one.phaseStart?.(endsAt)),
    attemptStart: (step, call) => observers.forEach((one) => one.attemptStart?.(step, call)),
    attemptYield: (step) => observers.forEach((one) => one.attemptYield?.(step)),
    attemptEnd: (step, result) => observers.forEach((one) => one.attemptEnd?.(step, result)),
    partEnd: (step, index, row) => observers.forEach((one) => one.partEnd?.(step, index, row)),
    handlerEnd: (step, row) => observers.forEach((one) => one.handlerEnd?.(step, row)),
  };
}
