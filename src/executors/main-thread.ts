import type { Executor } from '../run/ports.js';
import { clock } from '../runtime/clock.js';
import { invoke, isIdle, withPayload, type Abort } from './invoke.js';
import { checkReturned } from './returned.js';

/** Runs function handlers. A function cannot be stopped, so at its timeout the run stops waiting. */
export class MainThread implements Executor {
  /** How many functions have timed out and have not returned since. */
  abandoned = 0;
  /** For each function that is running: ends it well if it is idle. */
  readonly #running = new Set<() => void>();

  /** The event loop is about to stop. */
  endIdle(): void {
    for (const endIfIdle of this.#running) endIfIdle();
  }

  start: Executor['start'] = (job) => {
    const { fn, step } = job.handler;
    const call = job.begin();
    let state: 'running' | 'abandoned' | 'ended' = 'running';
    let abort: Abort | undefined;
    let detail: string | undefined;
    let returned: unknown;
    const endIfIdle = (): void => {
      if (isIdle(returned)) end({ status: 'ok', endedAt: clock.now() });
    };
    this.#running.add(endIfIdle);
    const end: typeof job.end = (result) => {
      this.#running.delete(endIfIdle);
      if (state === 'abandoned') this.abandoned--;
      state = 'ended';
      checkReturned(step, result.returned);
      job.end(result);
    };
    withPayload(
      job.handler,
      ({ data }) => {
        const run = (...args: never[]): unknown => (returned = fn?.(...args));
        if (state === 'running') abort = invoke(run, step.signature, { ...call, data }, end);
      },
      end,
    );
    return {
      abort: () => {
        detail = abort?.();
        return false;
      },
      explain: () => detail,
      kill: () => {
        if (state === 'running') {
          state = 'abandoned';
          this.abandoned++;
        }
        return undefined;
      },
    };
  };
}
