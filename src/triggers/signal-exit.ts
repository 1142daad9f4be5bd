// signal-exit is in most applications, under execa, write-file-atomic and proper-lockfile. It listens
// for every fatal signal. If nobody else does, it calls its hooks and lets the signal kill the process.
// So its listener is no shutdown of the application's, and its hooks belong after our handlers.
// https://github.com/tapjs/signal-exit
import { callSafely } from '../runtime/output.js';
import { tryToDescribe } from '../runtime/try-to-describe.js';

/** All copies of one major version share it. */
interface Emitter {
  emit?(event: string, code: null, signal: string): unknown;
  emitted?: Record<string, boolean>;
}

/** What the listener of versions 3 and 4 does, in words that a minifier keeps. */
const LISTENER_SOURCE = /\.listeners\([^]*\(["'`]exit["'`], ?null,/;

/**
 * Its own count of its listeners would not do: after `removeAllListeners` that is too high, and the
 * application's listener would be taken for one of them.
 */
export function isSignalExitListener(listener: Function): boolean {
  if (!getVersion3() && !getVersion4()) return false;
  return tryToDescribe(() => LISTENER_SOURCE.test(String(listener))) === true;
}

/**
 * Calls the hooks as its listener would have, and it then calls them no more. Returns whether a hook
 * has claimed the signal, which in version 4 keeps the process alive.
 */
export function callSignalExitHooks(signal: string): boolean {
  let isClaimed = false;
  void callSafely('a hook of signal-exit', () => {
    isClaimed = getVersion4()?.emit?.('exit', null, signal) === true;
  });
  const older = getVersion3();
  for (const event of ['exit', 'afterexit']) {
    if (!older?.emitted || older.emitted[event]) continue;
    older.emitted[event] = true;
    void callSafely('a hook of signal-exit', () => older.emit?.(event, null, signal));
  }
  return isClaimed;
}

function getVersion3(): Emitter | undefined {
  return Reflect.get(process, '__signal_exit_emitter__') as Emitter | undefined;
}

function getVersion4(): Emitter | undefined {
  return Reflect.get(globalThis, Symbol.for('signal-exit emitter')) as Emitter | undefined;
}
