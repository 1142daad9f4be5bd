// A child's main thread starts its guard thread, and gives it orders. process-guard.ts is that thread.
import type { Worker } from 'node:worker_threads';
import {
  GuardCell,
  SPOOL_VARIABLE,
  type GuardData,
  type GuardOrder,
} from '../../src/executors/protocol.js';
import { workerThreads } from '../../src/runtime/builtins.js';
import { clock } from '../../src/runtime/clock.js';
import { getHelperOptions } from '../../src/runtime/inspector.js';
import { DEFAULT_TIMEOUT, JOIN_MS } from '../../src/timing.js';

declare const GUARD_SOURCE: string;

/** The guard collects at once, unless the machine is overloaded. Delivery waits for a reader. */
const MOST_MS = { collect: 5 * JOIN_MS, deliver: DEFAULT_TIMEOUT };

export class Guard {
  readonly started: Promise<void>;
  readonly #data: GuardData;
  readonly #worker: Worker;
  #orders = 0;
  #isUp = false;

  constructor(cells: Int32Array) {
    this.#data = { cells, hasSpools: process.env[SPOOL_VARIABLE] !== undefined };
    delete process.env[SPOOL_VARIABLE];
    const options = { ...getHelperOptions(), eval: true, workerData: this.#data };
    this.#worker = new workerThreads.Worker(GUARD_SOURCE, options);
    this.started = new Promise((resolve) => this.#worker.once('message', resolve)).then(() => {
      this.#isUp = true;
    });
  }

  /** Blocks until it has been carried out, so that it works inside `process.exit()` too. */
  order(type: GuardOrder['type']): void {
    const { cells, hasSpools } = this.#data;
    if (!hasSpools || !this.#isUp) return;
    const number = ++this.#orders;
    this.#worker.postMessage({ type, number } satisfies GuardOrder);
    const limit = clock.now() + MOST_MS[type];
    for (let done; (done = Atomics.load(cells, GuardCell.done)) < number && clock.now() < limit;)
      Atomics.wait(cells, GuardCell.done, done, limit - clock.now());
  }
}
