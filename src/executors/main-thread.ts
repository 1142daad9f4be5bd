import type { Executor } from '../run/ports.js';
import { invoke, withPayload } from './invoke.js';

/** Runs functions where they are. Nothing can stop one, so the run merely stops waiting for it. */
export class MainThread implements Executor {
  /** How many were given up on and have not returned since. */
  abandoned = 0;

  start: Executor['start'] = (job) => {
    const { fn, step } = job.handler;
    const call = job.begin();
    let state: 'running' | 'abandoned' | 'ended' = 'running';
    let abort: (() => void) | undefined;
    const end: typeof job.end = (result) => {
      if (state === 'abandoned') this.abandoned--;
      state = 'ended';
      job.end(result);
    };
    withPayload(
      job.handler,
      ({ data }) => {
        if (fn && state === 'running') abort = invoke(fn, step.signature, { ...call, data }, end);
      },
      end,
    );
    return {
      abort: () => {
        abort?.();
        return false;
      },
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
