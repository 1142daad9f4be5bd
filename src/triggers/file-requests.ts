// A call such as `fs.close(null, callback)` makes its request and then throws. That request never
// calls back, and Node lists it as active all the same. It shows only in that libuv has nothing to do.
import { clock } from '../runtime/clock.js';
import { isPoolSurelyIdle } from '../runtime/pending-io.js';
import { runAsOurs } from '../runtime/shared-state.js';
import { SHORT_WAIT_MS } from '../timing.js';

let lookedAt = -Infinity;
let wasIdle = false;
/** Every request that was made before this time, and was ever to call back, has done so. */
let settledAt = -Infinity;

/** Where libuv's pool cannot be seen, or has other work, the answer stays yes. */
export function mayStillCallBack(madeAt: number): boolean {
  if (madeAt < settledAt) return false;
  if (clock.now() >= Math.max(madeAt, lookedAt) + SHORT_WAIT_MS) look();
  return true;
}

/** The threads are read one after another, so it takes two looks to be sure that all were idle. */
function look(): void {
  const [since, isIdle] = [lookedAt, isPoolSurelyIdle()];
  if (wasIdle && isIdle) {
    // Two turns of the event loop have a poll between them, which delivers what has just ended.
    runAsOurs(() => clock.at(0, () => clock.at(0, () => (settledAt = since))));
  }
  [lookedAt, wasIdle] = [clock.now(), isIdle];
}
