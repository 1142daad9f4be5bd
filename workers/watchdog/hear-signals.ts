// Node gives a worker no signals, but libuv delivers a signal to every event loop that watches it.
// The module that watches for the main thread is internal, and this thread alone is started with
// --expose-internals. It is the same in Node 20 to 26:
// https://github.com/nodejs/node/blob/main/lib/internal/process/signal.js
import { tryCall } from '../../src/runtime/errors.js';

interface SignalModule {
  startListeningIfSignal: (name: string) => void;
  stopListeningIfSignal: (name: string) => void;
}

/**
 * Returns the function that sets which signals this thread hears, or nothing if this Node lacks the
 * means. The main thread is then the only one to hear them.
 */
export function hearSignals(
  onSignal: (signal: NodeJS.Signals) => void,
): ((signals: NodeJS.Signals[]) => void) | undefined {
  if (!process.execArgv.includes('--expose-internals')) return undefined;
  const internal = tryCall(() => require('internal/process/signal') as Partial<SignalModule>);
  const { startListeningIfSignal: start, stopListeningIfSignal: stop } = internal ?? {};
  if (typeof start !== 'function' || typeof stop !== 'function') return undefined;
  let heard: NodeJS.Signals[] = [];
  return (signals) => {
    for (const signal of signals.filter((one) => !heard.includes(one))) {
      process.on(signal, onSignal);
      start(signal);
    }
    for (const signal of heard.filter((one) => !signals.includes(one))) {
      process.off(signal, onSignal);
      stop(signal);
    }
    heard = signals;
  };
}
