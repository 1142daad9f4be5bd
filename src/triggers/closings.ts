// `server.close(callback)` and `stream.end(callback)` are the commonest things for a signal listener
// to do. Both wait for I/O that is older than the signal, so no async hook connects the callback
// with the listener. The two methods are wrapped while a listener's work is being followed.
import type { EventEmitter } from 'node:events';
import { wrapMethod } from '../runtime/patch.js';

export interface ClosingWatcher {
  /**
   * The caller has begun to close something. Returns what to call before its callbacks run, or
   * nothing if the caller is not being followed.
   */
  (isOpen: () => boolean): (() => void) | undefined;
}

/** Returns the function that stops the watching. */
export function watchClosings(watcher: ClosingWatcher): () => void {
  const { Server } = process.getBuiltinModule('node:net');
  const { Writable } = process.getBuiltinModule('node:stream');
  const follow = (
    emitter: EventEmitter & { destroyed?: boolean },
    event: string,
    args: unknown[],
  ): unknown[] => {
    let isOpen = true;
    const resume = watcher(() => isOpen && !emitter.destroyed);
    if (!resume) return args;
    emitter.prependOnceListener(event, () => {
      isOpen = false;
      resume();
    });
    // A stream calls the callback of `end()` before it emits 'finish'.
    return args.map((one) =>
      typeof one === 'function'
        ? function (this: unknown, ...results: unknown[]): unknown {
            resume();
            return Reflect.apply(one, this, results);
          }
        : one,
    );
  };
  const unwraps = [
    wrapMethod(Server.prototype, 'close', (server, args, call) =>
      call(...(server.listening ? follow(server, 'close', args) : args)),
    ),
    wrapMethod(Writable.prototype, 'end', (stream, args, call) =>
      call(...(stream.writable ? follow(stream, 'finish', args) : args)),
    ),
  ];
  return () => unwraps.forEach((unwrap) => unwrap());
}
