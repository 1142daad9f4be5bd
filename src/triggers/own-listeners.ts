import type { EventEmitter } from 'node:events';

/** Tells our listeners, in any copy of the package, from the application's. */
const OURS = Symbol.for('lastrites.listener');

export function markAsOurs<Callback extends Function>(listener: Callback): Callback {
  return Object.assign(listener, { [OURS]: true });
}

export function isOurs(listener: Function): boolean {
  return OURS in listener;
}

export function listOtherListeners(name: string): Function[] {
  return (process as EventEmitter).listeners(name).filter((listener) => !isOurs(listener));
}
