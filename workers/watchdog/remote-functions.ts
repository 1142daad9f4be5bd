import { failWith } from '../../src/executors/invoke.js';
import type { Step } from '../../src/plan/types.js';
import type { Execution, Job } from '../../src/run/ports.js';
import { clock } from '../../src/runtime/clock.js';
import type { MainThreadLink } from './main-thread-link.js';

/** Calls function handlers on the parked main thread, one at a time. */
export class RemoteFunctions {
  readonly #main: MainThreadLink;
  readonly #findCutTime: (step: Step) => number;
  readonly #queue = new Set<Job>();
  #current: Job | undefined;

  constructor(main: MainThreadLink, findCutTime: (step: Step) => number) {
    this.#main = main;
    this.#findCutTime = findCutTime;
    main.onReturn = () => this.#callSoon();
  }

  start(job: Job): Execution {
    let stuckAt: string | undefined;
    let isAborted = false;
    const queued: Job = {
      ...job,
      end: (result) => job.end(isAborted ? { ...result, stuckAt } : result),
    };
    this.#queue.add(queued);
    this.#callNext();
    return {
      abort: () => {
        // The stack can be read only inside `process.exit()`. Otherwise the function runs within an
        // inspector request, which no other request can interrupt.
        isAborted = this.#current === queued && this.#main.isInsideExit;
        if (isAborted)
          void this.#main.locate().then((stack) => {
            stuckAt = stack;
            this.#main.close();
          });
        return isAborted;
      },
      kill: () => {
        // The job behind it may be one that does not wait for the main thread.
        if (this.#queue.delete(queued)) this.#callSoon();
        return stuckAt;
      },
    };
  }

  /** On a timer, so that the run first acts on what has just happened, and may kill more jobs. */
  #callSoon(): void {
    if (this.#queue.size > 0) clock.at(clock.now() + 1, () => this.#callNext());
  }

  #callNext(): void {
    const [job] = this.#queue;
    if (!job || this.#current) return;
    // The main thread is inside a native call, and `onReturn` tells when it is back.
    if (!this.#main.isReachable && job.endsAt !== Infinity) return;
    this.#queue.delete(job);
    this.#current = job;
    const { step } = job.handler;
    const { reason: _mainHasIt, ...facts } = job.begin();
    // Without a deadline to end the wait, a thread that is out of reach is given up at once.
    const cutAt = this.#main.isReachable ? this.#findCutTime(step) : clock.now();
    void this.#main
      .call(['callFunction', step.id, facts], cutAt)
      .catch(failWith)
      .then((result) => {
        this.#current = undefined;
        job.end(result);
        this.#callNext();
      });
  }
}
