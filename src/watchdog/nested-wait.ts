// `Atomics.wait` is not re-entrant (Node 20 to 26). V8 has one list node for each thread, so a wait
// inside an interrupted wait corrupts the list, and the next thread to end loops in it, holding the
// lock that every other wait and notify needs. Synchronous loggers sleep in such a wait.
import { isInsideWait } from '../runtime/call-sites.js';
import { clock } from '../runtime/clock.js';

let isChecked = false;

/** If the thread being parked is inside `Atomics.wait`, replaces that with a poll, for good. */
export function avoidNestedWaits(): void {
  if (!isChecked && isInsideWait()) Reflect.set(Atomics, 'wait', pollCell);
  isChecked = true;
}

/** Unlike `Atomics.wait`, this wakes only when the value changes, and not on a `notify`. */
function pollCell(cells: Int32Array, index: number, value: number, ms = Infinity): string {
  const isSame = (): boolean => Atomics.load(cells, index) === value;
  if (!isSame()) return 'not-equal';
  for (const limit = clock.now() + ms; isSame();) if (clock.now() >= limit) return 'timed-out';
  return 'ok';
}
