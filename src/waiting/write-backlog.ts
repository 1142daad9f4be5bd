// winston's streams come from the readable-stream package, so we do not see a function end them. Their
// queued writes descend from a write that is older than the handler, and nothing connects the two. So
// they cannot be waited for, but we can see that they are being cut.
import { listNodeCalls } from '../runtime/call-sites.js';
import { HookType } from '../runtime/resource-names.js';

/** This many writes in a row are a backlog. An append, or a periodic line in a log, takes one. */
const LONG_CHAIN = 2;
/** After this many writes in a row, the next request is taken for a write too. */
const SURE_CHAIN = 10;

/**
 * Watches for a chain of file writes, in which the callback of each starts the next, as in a stream
 * that is behind. The function that it returns stops the watching, and says whether such a chain is
 * still going.
 */
export function watchWriteBacklog(): () => boolean {
  const { createHook, executionAsyncId } = process.getBuiltinModule('node:async_hooks');
  /** By async id, how many writes in a row have led to a write or a tick that is still to come. */
  const lengths = new Map<number, number>();
  const init = (id: number, type: string): void => {
    const length = lengths.get(executionAsyncId()) ?? 0;
    if (length > 0 && HookType.nextTick.test(type)) lengths.set(id, length);
    if (!HookType.fileCallback.test(type)) return;
    // Reading the stack each time would slow the very writes that are short of time.
    const isWrite = length >= SURE_CHAIN || listNodeCalls(init)[0]?.startsWith('write');
    if (isWrite) lengths.set(id, length + 1);
  };
  const hook = createHook({ init, after: (id) => void lengths.delete(id) }).enable();
  return () => {
    hook.disable();
    return [...lengths.values()].some((length) => length >= LONG_CHAIN);
  };
}
