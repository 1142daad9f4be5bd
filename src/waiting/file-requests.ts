// A call such as `fs.close(null, callback)` makes its request and then throws. That request never
// calls back, and Node lists it as active all the same. So a request that takes long is checked on.
import { fs } from '../runtime/builtins.js';
import { clock, nextTurn, sleepUntil } from '../runtime/clock.js';
import { tryCall } from '../runtime/errors.js';
import { isServingNoFile } from '../runtime/pending-io.js';
import { runAsOurs } from '../runtime/shared-state.js';
import { SHORT_WAIT_MS } from '../timing.js';

/** Every request that was made before this time, and was ever to call back, has done so. */
let settledAt = -Infinity;
let nextCheckAt = -Infinity;

/**
 * Whether a file request that was made at `madeAt` may still call back. Where libuv's pool cannot
 * be seen, or is at work on another file, the answer stays yes.
 */
export function mayStillCallBack(madeAt: number): boolean {
  if (madeAt < settledAt) return false;
  const now = clock.now();
  if (now < Math.max(madeAt + SHORT_WAIT_MS, nextCheckAt)) return true;
  nextCheckAt = Infinity;
  // The pool takes requests in order. So once this `access` has called back, no earlier request is
  // still queued. Idle threads would not prove that: the jobs of an addon look idle while they wait
  // for a lock.
  runAsOurs(() => tryCall(() => fs.access(process.execPath, () => void check(now))));
  return true;
}

async function check(queuedAt: number): Promise<void> {
  // The threads are read one after another, so it takes two looks to be sure.
  const wasIdle = isServingNoFile();
  await sleepUntil(clock.now() + SHORT_WAIT_MS);
  if (wasIdle && isServingNoFile()) {
    // Two turns of the event loop have a poll between them, which delivers what has just ended.
    await nextTurn().then(nextTurn);
    settledAt = queuedAt;
  }
  nextCheckAt = clock.now();
}
