// Telling our listeners on `process` from the application's, also where zone.js has wrapped them.
import type { EventEmitter } from 'node:events';
import { isSignal } from '../plan/triggers.js';
import { wrapMethod } from '../runtime/patch.js';
import { getSharedState } from '../runtime/shared-state.js';
import { isSignalExitListener } from './signal-exit.js';

/** Tells our listeners, in any copy of the package, from the application's. */
const OURS = Symbol.for('lastrites.listener');

const emitter: EventEmitter = process;

export function markAsOurs<Callback extends Function>(listener: Callback): Callback {
  return Object.assign(listener, { [OURS]: true });
}

export function isOurs(listener: Function): boolean {
  return OURS in listener;
}

/** All listeners for the event, also while `hideOurListeners` hides ours from the application. */
export function listListeners(name: string): Function[] {
  const listed = (Object.getPrototypeOf(process) as EventEmitter).listeners.call(process, name);
  const raw = emitter.rawListeners(name);
  if (listed.length === raw.length) return listed;
  // zone.js lists only those that were added after it was loaded, and has wrappers in their place.
  const ours = raw.filter(isOurs);
  const older = raw.filter((one) => !isOurs(one)).slice(listed.length);
  return [...ours, ...listed, ...older];
}

/**
 * The application's listeners. signal-exit's listener does nothing while ours is there, and so does
 * not count.
 */
export function listOtherListeners(name: string): Function[] {
  const foreign = listForeignListeners(name);
  return isSignal(name) ? foreign.filter((one) => !isSignalExitListener(one)) : foreign;
}

/**
 * signal-exit's listener, if it is the last. It ends the process only if no other listener is left
 * by its turn.
 */
export function findLastSignalExit(signal: string): Function | undefined {
  const last = listForeignListeners(signal).at(-1);
  return last && isSignalExitListener(last) ? last : undefined;
}

/** For a signal that is still to come. A listener that was added by `once` will be gone by then. */
export function wouldSignalExitAct(signal: string): boolean {
  const foreign = emitter.rawListeners(signal).filter((one) => !isOurs(one));
  return (
    findLastSignalExit(signal) !== undefined &&
    foreign.every((one) => 'listener' in one || isSignalExitListener(one))
  );
}

function listForeignListeners(name: string): Function[] {
  return listListeners(name).filter((listener) => !isOurs(listener));
}

/**
 * From now on the application sees only its own signal listeners. Some libraries end the process
 * only if they see no other listener. Ours stay attached, and so keep a repeated signal harmless.
 */
export function hideOurListeners(): void {
  let isRemoving = false;
  // Node counts the listeners in this event, and at 0 gives the signal its default action back.
  emitter.prependListener('removeListener', () => (isRemoving = true));
  emitter.on('removeListener', () => (isRemoving = false));
  // On a parked thread `vm` counts them, to put them back after `breakOnSigint`.
  const isHidden = (args: unknown[]): boolean =>
    args.length === 1 && isSignal(args[0] as string) && !isRemoving && !getSharedState().isParked;
  const list = (args: unknown[]): Function[] => listForeignListeners(args[0] as string);
  // If signal-exit saw itself alone, it would call its hooks ahead of our handlers.
  const isLeftToSignalExit = (args: unknown[]): boolean =>
    list(args).length > 0 && list(args).every(isSignalExitListener);
  wrapMethod(process, 'listeners', (_, args, call) =>
    isHidden(args) && !isLeftToSignalExit(args) ? list(args) : call(...args),
  );
  wrapMethod(process, 'listenerCount', (_, args, call) =>
    isHidden(args) ? list(args).length : call(...args),
  );
}
