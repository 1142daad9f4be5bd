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
    parts: step.source === 'parts' ? createRemoteParts(step.id, main) : undefined,
  };
}

function createRemoteParts(id: number, main: MainThreadLink): PartSource {
  return {
    get: (index) => main.call('pullPart', id, index),
    read: (index) => main.call('read', id, index),
    release: (index) => void main.ask(() => main.call('releasePart', id, index)),
    close: () => void main.ask(() => main.call('closeParts', id)),
  };
}
