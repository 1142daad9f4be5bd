// signal-exit is in most applications, under execa, write-file-atomic and proper-lockfile. It listens
// for every fatal signal. If nobody else does, it calls its hooks and lets the signal kill the process.
// So its listener is no shutdown of the application's, and its hooks belong after our handlers.
// https://github.com/tapjs/signal-exit
import { callSafely } from '../runtime/output.js';
import { tryToDescribe } from '../runtime/try-to-describe.js';

/** signal-exit's global emitter, which all copies of one major version share. */
interface Emitter {
  emit?(event: string, code: null, signal: string): unknown;
  emitted?: Record<string, boolean>;
}

/** Matches the source text of the listener of versions 3 and 4, also when it is minified. */
const LISTENER_SOURCE = /\.listeners\([^]*\(["'`]exit["'`], ?null,/;

/**
 * signal-exit's own count of its listeners would not do. After `removeAllListeners` that count is
 * too high, and a listener of the application's would be taken for signal-exit's.
 */
export function isSignalExitListener(listener: Function): boolean {
  if (!getVersion3() && !getVersion4()) return false;
  return tryToDescribe(() => LISTENER_SOURCE.test(String(listener))) === true;
}

/**
 * Calls the hooks as signal-exit's listener would have. signal-exit does not call them again.
 * Returns whether a hook has claimed the signal, which in version 4 keeps the process alive.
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
