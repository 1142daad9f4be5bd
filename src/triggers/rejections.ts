import type { EventEmitter } from 'node:events';
import { util } from '../runtime/builtins.js';
import { showValue } from '../runtime/errors.js';
import { callSafely } from '../runtime/output.js';
import { readRejectionMode } from './defaults.js';
import type { ListenerWork } from './listener-work.js';
import { isOurs, listOtherListeners } from './own-listeners.js';

/**
 * Node raises a rejection that nobody listens for as an uncaught exception. Our listener stops
 * that, so the crash reporters that would have heard of it are told here.
 */
export function raiseRejection(error: unknown, work: ListenerWork | undefined): void {
  if (listOtherListeners('unhandledRejection').length > 0 || readRejectionMode() !== 'throw')
    return;
  const names = ['uncaughtExceptionMonitor', 'uncaughtException'];
  work?.follow(names.flatMap(listOtherListeners));
  // They expect an Error, which Node would have made of any other value.
  const raised = util.types.isNativeError(error)
    ? error
    : Object.assign(new Error(`A promise was rejected with ${showValue(error)}.`), {
        code: 'ERR_UNHANDLED_REJECTION',
      });
  for (const name of names) {
    // The raw listeners, so that one added by `once` removes itself.
    for (const listener of (process as EventEmitter).rawListeners(name)) {
      if (!isOurs(listener))
        void callSafely(`a listener for \`${name}\``, () =>
          listener.call(process, raised, 'unhandledRejection'),
        );
    }
  }
}
