// What a handler leaves behind when it returns: writes under way, timers, sockets, `exit` listeners.
import { clock, pollUntil } from '../../src/runtime/clock.js';
import { tryCall } from '../../src/runtime/errors.js';
import { hasPendingIo } from '../../src/runtime/pending-io.js';

/** A chain of writes can pause this long between two of them, as it does for a compressor. */
const QUIET_MS = 25;
/** Beyond this many timers and handles, some are taken to be left. */
const MAX_WATCHED = 1000;

let hostListeners = new Set<Function>();

/** Call it once the host is set up: the `exit` listeners so far are ours, Node's or a preload's. */
export function markHostListeners(): void {
  hostListeners = new Set(process.rawListeners('exit'));
}

export function listExitListeners(): Function[] {
  return process.rawListeners('exit').filter((listener) => !hostListeners.has(listener));
}

/** Loggers flush in `exit` listeners, and a host that is terminated or killed would call none. */
export function callExitListeners(): void {
  for (const listener of listExitListeners()) {
    process.off('exit', listener as () => void);
    listener.call(process, 0);
  }
}

/** Resolves with whether the writes were over by `limit`. There is no promise if none is under way. */
export function awaitWrites(limit: number): Promise<boolean> | undefined {
  const isWriting = (): boolean => hasPendingIo('writes');
  if (!isWriting()) return undefined;
  let seenAt = clock.now();
  const isQuiet = (): boolean => {
    if (isWriting()) seenAt = clock.now();
    return clock.now() - seenAt >= QUIET_MS;
  };
  return pollUntil(limit - 2, isQuiet).then(() => !isWriting());
}

/** Starts to watch. The function that it returns stops, and says if anything new is still open. */
export function watchHandles(): () => boolean {
  const before = process.getActiveResourcesInfo().length;
  const created: { ref?: () => void }[] = [];
  const options = {
    trackPromises: false,
    init(_id: number, type: string, _trigger: number, resource: object): void {
      if (type !== 'PROMISE' && 'ref' in resource && created.push(resource as object) > MAX_WATCHED)
        hook.disable();
    },
  };
  const hook = process.getBuiltinModule('node:async_hooks').createHook(options).enable();
  return () => {
    hook.disable();
    // `getActiveResourcesInfo` lists only what is referenced. `ref()` does nothing to what has closed.
    for (const resource of created) tryCall(() => resource.ref?.());
    return created.length > MAX_WATCHED || process.getActiveResourcesInfo().length > before;
  };
}
