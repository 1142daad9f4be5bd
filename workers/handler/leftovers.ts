// What a handler leaves behind when it returns: writes under way, timers, sockets, `exit` listeners.
import { clock, pollUntil } from '../../src/runtime/clock.js';
import { tryCall } from '../../src/runtime/errors.js';
import {
  countFileRequests,
  followChains,
  hasOpenRequest,
  noteCallback,
  noteRequest,
} from './requests.js';

/** A chain of writes can pause this long between two of them, as it does for a compressor. */
const QUIET_MS = 25;
/** Beyond this many timers and handles, some are taken to be left. */
const MAX_WATCHED = 1000;

let hostListeners = new Set<Function>();
/** The timers and handles of the handler that is running. */
let created: { ref?: () => void }[] | undefined;

/**
 * Call it once the host is set up: the `exit` listeners so far are ours, Node's or a preload's.
 * The hook stays on, since a write can begin as a module loads, or between two parts.
 */
export function watchForLeftovers(): void {
  hostListeners = new Set(process.rawListeners('exit'));
  const options = {
    trackPromises: false,
    init(id: number, type: string, _trigger: number, resource: object): void {
      if (type === 'PROMISE') return;
      noteRequest(id, type, resource);
      if (created && created.length <= MAX_WATCHED && 'ref' in resource)
        created.push(resource as object);
    },
    after: noteCallback,
  };
  process.getBuiltinModule('node:async_hooks').createHook(options).enable();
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
  if (!hasOpenRequest()) return undefined;
  let seenAt = clock.now();
  let lookedAt = seenAt;
  const stop = followChains(() => (seenAt = clock.now()));
  const isQuiet = (): boolean => {
    // Judged as of the last look, so that a timer which came due while we had no CPU has had its turn.
    const quietUntil = lookedAt;
    lookedAt = clock.now();
    if (hasOpenRequest()) seenAt = lookedAt;
    return quietUntil - seenAt >= QUIET_MS;
  };
  return pollUntil(limit - 2, isQuiet).then(() => {
    stop();
    return !hasOpenRequest();
  });
}

/** Starts to watch. The function that it returns stops, and says if anything new is still open. */
export function watchHandles(): () => boolean {
  const before = countResources();
  const watched: typeof created = (created = []);
  return () => {
    created = undefined;
    // `getActiveResourcesInfo` lists only what is referenced. `ref()` does nothing to what has closed.
    for (const resource of watched) tryCall(() => resource.ref?.());
    return watched.length > MAX_WATCHED || countResources() > before;
  };
}

function countResources(): number {
  return process.getActiveResourcesInfo().length + countFileRequests();
}
