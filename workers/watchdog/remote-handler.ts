import type { Handler, PartSource, Payload } from '../../src/plan/types.js';
import { describeTimeout, reviveError } from '../../src/runtime/error-info.js';
import type { HandlerRecord } from './journal-reader.js';
import type { MainThreadLink } from './main-thread-link.js';
import { MAIN_STUCK } from './rescue-executor.js';

/** A handler for the watchdog's run, which reads its data from the main thread. */
export function createRemoteHandler(record: HandlerRecord, main: MainThreadLink): Handler {
  const { step, value } = record;
  const read = (): Payload | Promise<Payload> => {
    if (step.source === 'none') return { data: undefined, transfer: [] };
    if (main.isReachable) return main.call('read', step.id);
    return Promise.resolve(main.recovery).then(() => {
      if (main.isReachable) return main.call('read', step.id);
      if (value) return { data: value.data, transfer: [] };
      throw reviveError(describeTimeout(MAIN_STUCK));
    });
  };
  return {
    step,
    read,
    parts: step.source === 'parts' ? createRemoteParts(record, main) : undefined,
  };
}

/** Goes on from where the main thread was, with the parts that it had not seen end. */
function createRemoteParts(
  { step: { id }, parts }: HandlerRecord,
  main: MainThreadLink,
): PartSource {
  let next = 0;
  return {
    async next() {
      while (parts.has(next)) next++;
      const index = next++;
      if (!(await main.call('hasPart', id, index))) return undefined;
      return { index, read: () => main.call('read', id, index) };
    },
    release: (index) => void main.ask(() => main.call('releasePart', id, index)),
    close() {
      void main.ask(() => main.call('closeParts', id));
      return 0;
    },
  };
}
