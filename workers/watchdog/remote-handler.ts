import { unseal } from '../../src/plan/payload/seal.js';
import type { Handler, PartSource, Payload, Step } from '../../src/plan/types.js';
import { clock } from '../../src/runtime/clock.js';
import { describeTimeout, reviveError } from '../../src/runtime/error-info.js';
import { SHORT_WAIT_MS } from '../../src/timing.js';
import type { HandlerRecord } from './journal-reader.js';
import {
  MAIN_STUCK,
  type Answer,
  type MainThreadLink,
  type Name,
  type Request,
} from './main-thread-link.js';

/** A handler for the watchdog's run, which reads its data from the main thread. */
export function createRemoteHandler(
  { step, value }: HandlerRecord,
  main: MainThreadLink,
  findCutTime: (step: Step) => number,
): Handler {
  const { id, source } = step;
  const call = <Of extends Name>(request: Request<Of>): Promise<Answer<Of>> =>
    main.isReachable
      ? main.call(request, findCutTime(step))
      : Promise.reject(reviveError(describeTimeout(MAIN_STUCK)));
  const read = (): Payload | Promise<Payload> => {
    if (source === 'none') return { data: undefined, transfer: [] };
    return call(['read', id]).catch((error: unknown) => {
      if (main.isReachable || !value) throw error;
      // A port can be transferred only once, so a handler that may retry gets the data itself.
      if (step.retries > 0 && value.payload.port)
        value.payload = { data: unseal(value.payload), transfer: [] };
      return value.payload;
    });
  };
  const parts: PartSource = {
    get: (index) => call(['pullPart', id, index]),
    read: (index) => call(['read', id, index]),
    release: (index) => void main.ask(['releasePart', id, index]),
    // The `finally` block of a `parts` generator gets a moment even if the phase is over.
    close: () =>
      void main.ask(['closeParts', id], Math.max(findCutTime(step), clock.now() + SHORT_WAIT_MS)),
  };
  return { step, read, parts: source === 'parts' ? parts : undefined };
}
