/**
 * An `AbortController` whose signal calls `poll` whenever `aborted` is read, and `poll` may abort it.
 * No timer or listener runs inside a synchronous loop, so nothing else could tell that loop to stop.
 */
export function createPolledController(poll: () => void): AbortController {
  const controller = new AbortController();
  const { signal } = controller;
  const isAborted = (): boolean => {
    if (signal.reason === undefined) poll();
    return signal.reason !== undefined;
  };
  const throwIfAborted = (): void => {
    if (isAborted()) throw signal.reason;
  };
  Object.defineProperties(signal, {
    aborted: { get: isAborted },
    throwIfAborted: { value: throwIfAborted },
  });
  return controller;
}
