import type { Server } from 'node:net';
import { getSharedState } from '../runtime/shared-state.js';

const watchers = new Set<(server: Server) => void>();
let unwrap: (() => void) | undefined;

/**
 * Tells of each listening server that the application closes, until the returned function is called.
 * `server.close(callback)` is the commonest of signal listeners, and no async hook hears of it, so
 * the method is wrapped for that moment.
 */
export function watchServerClose(watcher: (server: Server) => void): () => void {
  watchers.add(watcher);
  unwrap ??= wrap();
  return () => {
    if (!watchers.delete(watcher) || watchers.size > 0) return;
    unwrap?.();
    unwrap = undefined;
  };
}

function wrap(): () => void {
  const { prototype } = process.getBuiltinModule('node:net').Server;
  const close: Server['close'] = Reflect.get(prototype, 'close');
  function watchedClose(this: Server, ...args: Parameters<Server['close']>): Server {
    if (this.listening && !getSharedState().isDelivering) for (const tell of watchers) tell(this);
    return close.apply(this, args);
  }
  prototype.close = watchedClose;
  return () => {
    // Under another copy's wrapper, ours stays, and does nothing.
    if (prototype.close === watchedClose) prototype.close = close;
  };
}
