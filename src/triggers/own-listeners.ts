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

/**
 * Tells the listeners of one event apart while one of them runs: by where the function that
 * `emit()` has called is defined. Nothing else marks the end of one listener and the start of the next.
 */
export function identifyRunningListener(): string {
  const prepare: unknown = Reflect.get(Error, 'prepareStackTrace');
  const { stackTraceLimit } = Error;
  Object.assign(Error, {
    stackTraceLimit: Infinity,
    prepareStackTrace: (_: Error, sites: NodeJS.CallSite[]) => sites,
  });
  const sites: unknown = new Error().stack;
  Object.assign(Error, { stackTraceLimit, prepareStackTrace: prepare });
  if (!Array.isArray(sites)) return '';
  const frames = sites as NodeJS.CallSite[];
  const emit = frames.findLastIndex((site) => site.getFileName() === 'node:events');
  const site = frames
    .slice(0, emit)
    .findLast((one) => one.getFileName()?.startsWith('node:') === false);
  return `${site?.getFileName()}:${site?.getEnclosingLineNumber()}:${site?.getEnclosingColumnNumber()}`;
}
