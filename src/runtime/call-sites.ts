// What only the stack can tell of the code that is running.
import { tryToDescribe } from './try-to-describe.js';

/**
 * Tells the listeners of one event apart while one of them runs: by where the function that
 * `emit()` has called is defined. Nothing else marks the end of one listener and the start of the next.
 */
export function identifyRunningListener(): string {
  const place = readCallSites(identifyRunningListener, Infinity, (sites) => {
    const emit = sites.findLastIndex((site) => site.getFileName() === 'node:events');
    const site = sites
      .slice(0, emit)
      .findLast((one) => one.getFileName()?.startsWith('node:') === false);
    return `${site?.getFileName()}:${site?.getEnclosingLineNumber()}:${site?.getEnclosingColumnNumber()}`;
  });
  return place ?? 'unknown';
}

/** Inside the async hook `init`: whether it is Node's own code that is making the resource. */
export function isMadeByNode(init: Function): boolean {
  const maker = readCallSites(init, 8, (sites) =>
    sites
      .map((site) => site.getFileName())
      .find((file) => file && file !== 'node:internal/async_hooks'),
  );
  return maker?.startsWith('node:') === true;
}

/**
 * Inside the async hook `init`: the names of Node's own functions that are making the resource, from
 * the innermost to the one that the program called.
 */
export function listNodeCalls(init: Function): string[] {
  const names = readCallSites(init, 6, (all) => {
    const sites = all.filter((site) => site.getFileName() !== 'node:internal/async_hooks');
    const end = sites.findIndex((site) => site.getFileName()?.startsWith('node:') === false);
    return sites.slice(0, end < 0 ? undefined : end).map((site) => site.getFunctionName() ?? '');
  });
  return names ?? [];
}

/** Whether the inspector has interrupted this thread inside `Atomics.wait`. */
export function isInsideWait(): boolean {
  const isWait = (site: NodeJS.CallSite): boolean =>
    site.getFunctionName() === 'wait' && !site.getFileName();
  return readCallSites(isInsideWait, Infinity, (sites) => sites.some(isWait)) === true;
}

/**
 * Hands `read` the frames below the call of `above`. Tracers and source-map libraries replace both
 * the stack API and its call sites, so any step can throw.
 */
function readCallSites<Value>(
  above: Function,
  most: number,
  read: (sites: NodeJS.CallSite[]) => Value,
): Value | undefined {
  return tryToDescribe(() => {
    const prepare: unknown = Reflect.get(Error, 'prepareStackTrace');
    const { stackTraceLimit } = Error;
    const holder: { stack?: unknown } = {};
    try {
      // Reflect.set does not throw under --frozen-intrinsics.
      Reflect.set(Error, 'stackTraceLimit', most);
      Reflect.set(Error, 'prepareStackTrace', (_: Error, sites: NodeJS.CallSite[]) => sites);
      Error.captureStackTrace(holder, above);
      const { stack } = holder;
      return read(Array.isArray(stack) ? (stack as NodeJS.CallSite[]) : []);
    } finally {
      Reflect.set(Error, 'stackTraceLimit', stackTraceLimit);
      Reflect.set(Error, 'prepareStackTrace', prepare);
    }
  });
}
