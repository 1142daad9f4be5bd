// The application's crash listeners must work as they would without us, and must not stop the run.
import type { EventEmitter } from 'node:events';
import { showValue, tryCall } from '../runtime/errors.js';
import { printCrash } from '../runtime/output.js';
import { runAsOurs } from '../runtime/shared-state.js';
import { readRejectionMode } from './defaults.js';
import { isOurs, listOtherListeners } from './own-listeners.js';

/**
 * Node raises a rejection that nobody listens for as an uncaught exception. Our listener stops
 * that, so the crash reporters that would have heard of it are told here.
 */
export function raiseRejection(reason: unknown, follow: (listeners: Function[]) => void): void {
  if (listOtherListeners('unhandledRejection').length > 0 || readRejectionMode() !== 'throw')
    return;
  const names = ['uncaughtExceptionMonitor', 'uncaughtException'];
  follow(names.flatMap(listOtherListeners));
  // Node's rule: https://github.com/nodejs/node/blob/main/lib/internal/process/promises.js
  const isErrorLike = typeof reason === 'object' && reason && Object.hasOwn(reason, 'stack');
  const error = isErrorLike
    ? reason
    : Object.assign(new Error(`A promise was rejected with ${showValue(reason)}.`), {
        code: 'ERR_UNHANDLED_REJECTION',
      });
  for (const name of names)
    callEach(
      listRaw(name).filter((listener) => !isOurs(listener)),
      error,
      'unhandledRejection',
    );
}

/**
 * Call it on `uncaughtExceptionMonitor`. If a listener for `uncaughtException` throws, Node ends
 * the process on the spot, without an `exit` event. So this has Node hand the error to us instead,
 * and calls those listeners where a throw can be caught.
 */
export function catchRethrows(origin: unknown): void {
  if (listOtherListeners('uncaughtException').length === 0) return;
  let isCapturing = false;
  const release = (): void => {
    if (isCapturing) process.setUncaughtExceptionCaptureCallback(null);
    isCapturing = false;
  };
  // Node refuses if there is such a callback already, or if `node:domain` is in use.
  tryCall(() => {
    process.setUncaughtExceptionCaptureCallback((error) => {
      release();
      callEach(listRaw('uncaughtException'), error, origin);
    });
    isCapturing = true;
  });
  // If the program has merely emitted the event, Node never calls that callback, so it is removed
  // here.
  runAsOurs(() => process.nextTick(release));
}

/** The raw listeners, so that one that was added by `once` removes itself. */
function listRaw(name: string): Function[] {
  return (process as EventEmitter).rawListeners(name);
}

function callEach(listeners: Function[], error: unknown, origin: unknown): void {
  for (const listener of listeners) {
    try {
      listener.call(process, error, origin);
    } catch (thrown) {
      printCrash(thrown);
    }
  }
}
