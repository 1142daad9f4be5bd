// What only the stack can tell of the code that is running.

/**
 * Tells the listeners of one event apart while one of them runs: by where the function that
 * `emit()` has called is defined. Nothing else marks the end of one listener and the start of the next.
 */
export function identifyRunningListener(): string {
  const sites = readCallSites(identifyRunningListener, Infinity);
  const emit = sites.findLastIndex((site) => site.getFileName() === 'node:events');
  const site = sites
    .slice(0, emit)
    .findLast((one) => one.getFileName()?.startsWith('node:') === false);
  return `${site?.getFileName()}:${site?.getEnclosingLineNumber()}:${site?.getEnclosingColumnNumber()}`;
}

/** Inside the async hook `init`: whether it is Node's own code that is making the resource. */
export function isMadeByNode(init: Function): boolean {
  const files = readCallSites(init, 8).map((site) => site.getFileName());
  return (
    files.find((file) => file && file !== 'node:internal/async_hooks')?.startsWith('node:') === true
  );
}

/**
 * Inside the async hook `init`: the names of Node's own functions that are making the resource, from
 * the innermost to the one that the program called.
 */
export function listNodeCalls(init: Function): string[] {
  const sites = readCallSites(init, 6).filter(
    (site) => site.getFileName() !== 'node:internal/async_hooks',
  );
  const end = sites.findIndex((site) => site.getFileName()?.startsWith('node:') === false);
  return sites.slice(0, end < 0 ? undefined : end).map((site) => site.getFunctionName() ?? '');
}

/** Whether the inspector has interrupted this thread inside `Atomics.wait`. */
export function isInsideWait(): boolean {
  const sites = readCallSites(isInsideWait, Infinity);
  return sites.some((site) => site.getFunctionName() === 'wait' && !site.getFileName());
}

/** The frames below the call of `above`. */
function readCallSites(above: Function, most: number): NodeJS.CallSite[] {
  const prepare: unknown = Reflect.get(Error, 'prepareStackTrace');
  const { stackTraceLimit } = Error;
  const holder: { stack?: unknown } = {};
  // Reflect.set does not throw under --frozen-intrinsics.
  Reflect.set(Error, 'stackTraceLimit', most);
  Reflect.set(Error, 'prepareStackTrace', (_: Error, sites: NodeJS.CallSite[]) => sites);
  Error.captureStackTrace(holder, above);
  const { stack } = holder;
  Reflect.set(Error, 'stackTraceLimit', stackTraceLimit);
  Reflect.set(Error, 'prepareStackTrace', prepare);
  return Array.isArray(stack) ? (stack as NodeJS.CallSite[]) : [];
}
