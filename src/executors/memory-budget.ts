// Whether the memory that is left allows for one more runner. In a container, running out of it
// kills the whole process, with all that was still to be saved.
import { findMemoryLeft } from '../runtime/cgroup.js';
import { clock } from '../runtime/clock.js';

const MB = 2 ** 20;
/** A thread takes about 11 MB as it starts, and a child, with its guard thread, about 25. */
export const START_BYTES = { thread: 12 * MB, process: 28 * MB };
/** What a runner's heap may grow by while it works, before V8 sees a reason to collect. */
const WORK_BYTES = 16 * MB;
/** How long a reading is good for. It takes a few files to make one. */
const FRESH_MS = 10;

export class MemoryBudget {
  readonly #startBytes: number;
  #reading = { at: -Infinity, left: Infinity };

  constructor(startBytes: number) {
    this.#startBytes = startBytes;
  }

  get left(): number {
    if (clock.now() > this.#reading.at + FRESH_MS)
      this.#reading = { left: findMemoryLeft(), at: clock.now() };
    return this.#reading.left;
  }

  /**
   * Whether there is memory for `working` runners at work and `starting` new ones. `seenBytes` is
   * what one runner has been seen to take, for a module that needs far more than most.
   */
  allows(working: number, starting: number, seenBytes = 0): boolean {
    return this.left >= working * WORK_BYTES + starting * Math.max(this.#startBytes, seenBytes);
  }
}
