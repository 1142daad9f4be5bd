// Many programs end their own shutdown by sending themselves the signal again. Node does not say who
// sent a signal, so the call is intercepted while the process is ending.
import { os, timers } from '../runtime/builtins.js';
import { wrapMethod } from '../runtime/patch.js';
import { getSharedState, type SelfSignalWatcher } from '../runtime/shared-state.js';
import { listListeners, markAsOurs } from './own-listeners.js';

/** The watching lasts until the process ends. */
export function watchSelfSignals(watcher: SelfSignalWatcher): void {
  const shared = getSharedState();
  if (shared.selfSignalWatchers) return void shared.selfSignalWatchers.push(watcher);
  const watchers = (shared.selfSignalWatchers = [watcher]);
  // `process.kill` calls the undocumented `_kill`, which also serves `import { kill }`:
  // https://github.com/nodejs/node/blob/main/lib/internal/process/per_thread.js
  const method = typeof Reflect.get(process, '_kill') === 'function' ? '_kill' : 'kill';
  wrapMethod(process, method, (_, args, send) => {
    const [target, signal = 'SIGTERM'] = args;
    const { signals } = os.constants;
    const [name, number] =
      Object.entries(signals).find((entry) => entry.includes(signal as string | number)) ?? [];
    const isToGroup = [0, -process.pid].includes(Number(target));
    if (!name || shared.isLeaving || (Number(target) !== process.pid && !isToGroup))
      return send(...args);
    const isTrigger = watchers.map((tell) => tell(name, isToGroup)).includes(true);
    // The signal that goes to the group would be fatal if the application has removed every
    // listener, ours too.
    if (isTrigger && isToGroup && listListeners(name).length === 0)
      process.on(
        name,
        markAsOurs(() => {}),
      );
    if (!isTrigger || isToGroup) return send(...args);
    timers.setImmediate(() => {
      shared.isSelfSent = true;
      try {
        (process as NodeJS.EventEmitter).emit(name, name, number);
      } finally {
        shared.isSelfSent = false;
      }
    });
    return method === 'kill' ? true : 0;
  });
}
