// `server.close()`, `stream.end()` and `child.kill()` all wait for something that is older than the
// signal, so no async hook connects what follows with the caller. They are wrapped while work is
// being followed.
import type { ChildProcess } from 'node:child_process';
import type { EventEmitter } from 'node:events';
import type { Server } from 'node:net';
import type { Duplex } from 'node:stream';
import { isBuiltinLoaded } from '../runtime/builtins.js';
import { wrapMethod } from '../runtime/patch.js';

export interface Closing {
  kind: 'server' | 'stream' | 'child';
  isOpen(): boolean;
  /** Whether it has data that only a turn of the event loop could save. */
  holdsData?(): boolean;
}

/**
 * The caller has begun to close something. Returns what to call before its callbacks run, or
 * nothing if the caller is not being followed.
 */
export type ClosingWatcher = (closing: Closing) => (() => void) | undefined;

/** The children that are being followed. One may be killed twice. */
const followedChildren = new WeakSet<ChildProcess>();

/** Returns the function that stops the watching. */
export function watchClosings(watch: ClosingWatcher): () => void {
  const { Writable, Duplex } = process.getBuiltinModule('node:stream');
  // Duplex has a copy of its own of `end`.
  const unwraps = [Writable, Duplex].map(({ prototype }) =>
    wrapMethod(prototype as Duplex, 'end', (stream, args, call) =>
      call(...(stream.writable ? followStream(watch, stream, args) : args)),
    ),
  );
  // A module that has not been loaded has made nothing, and loading it takes milliseconds.
  if (isBuiltinLoaded('net') !== false) {
    const { prototype } = process.getBuiltinModule('node:net').Server;
    unwraps.push(
      wrapMethod(prototype, 'close', (server, args, call) =>
        call(...(server.listening ? followServer(watch, server, args) : args)),
      ),
    );
  }
  if (isBuiltinLoaded('child_process') !== false) {
    const { prototype } = process.getBuiltinModule('node:child_process').ChildProcess;
    unwraps.push(
      wrapMethod(prototype, 'kill', (child, args, call) => {
        const isSent = call(...args);
        if (isSent && args[0] !== 0) followChild(watch, child);
        return isSent;
      }),
    );
  }
  return () => unwraps.forEach((unwrap) => unwrap());
}

function followServer(watch: ClosingWatcher, server: Server, args: unknown[]): unknown[] {
  let isOpen = true;
  const resume = watch({ kind: 'server', isOpen: () => isOpen });
  if (resume) server.prependOnceListener('close', () => (isOpen = false));
  return resumeAt(server, ['close'], resume, args);
}

/**
 * A stream is over once it has finished and its reader has had the rest. `pipe` then ends the next
 * stream, which is followed in its turn. A socket's peer may never end its side.
 */
function followStream(watch: ClosingWatcher, stream: Duplex, args: unknown[]): unknown[] {
  const isTransform = '_transform' in stream;
  const isRead = (): boolean => stream.listenerCount('data') + stream.listenerCount('readable') > 0;
  const isOpen = (): boolean => {
    if (stream.destroyed || stream.errored) return false;
    if (stream.readable && !('remoteAddress' in stream) && isRead()) return true;
    // With no reader, a Transform that is full would never finish.
    return !stream.writableFinished && !(isTransform && stream.readable);
  };
  const holdsData = (): boolean => isTransform || stream.writableLength > 0;
  return resumeAt(stream, ['finish', 'end'], watch({ kind: 'stream', isOpen, holdsData }), args);
}

function followChild(watch: ClosingWatcher, child: ChildProcess): void {
  // Node would not wait for a child that was unreferenced. `_handle` is undocumented.
  const handle = Reflect.get(child, '_handle') as { hasRef?(): boolean } | undefined;
  if (handle?.hasRef?.() === false || followedChildren.has(child)) return;
  let isOpen = true;
  const resume = watch({ kind: 'child', isOpen: () => isOpen });
  if (!resume) return;
  followedChildren.add(child);
  child.prependOnceListener('exit', () => {
    // A subprocess of its own can put 'close' off for good, so that counts only if it is awaited.
    isOpen = child.listenerCount('close') > 0;
    child.prependOnceListener('close', () => (isOpen = false)).prependOnceListener('close', resume);
    resume();
  });
}

/** Returns the arguments, with each callback among them made to `resume` first. */
function resumeAt(
  emitter: EventEmitter,
  events: string[],
  resume: (() => void) | undefined,
  args: unknown[],
): unknown[] {
  if (!resume) return args;
  for (const event of events) emitter.prependOnceListener(event, resume);
  // A stream calls the callback of `end()` before it emits 'finish'.
  return args.map((one) =>
    typeof one === 'function'
      ? function (this: unknown, ...results: unknown[]): unknown {
          resume();
          return Reflect.apply(one, this, results);
        }
      : one,
  );
}
