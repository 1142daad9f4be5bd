// `server.close()`, `stream.end()` and `child.kill()` all wait for something that is older than the
// signal, so no async hook connects what follows with the caller. They are wrapped while work is
// being followed.
import type { ChildProcess } from 'node:child_process';
import type { EventEmitter } from 'node:events';
import type { Server } from 'node:net';
import type { Duplex, Readable } from 'node:stream';
import { isBuiltinLoaded } from '../runtime/builtins.js';
import { clock } from '../runtime/clock.js';
import { wrapMethod } from '../runtime/patch.js';
import { JOIN_MS } from '../timing.js';

export interface Closing {
  kind: 'server' | 'stream' | 'child';
  isOpen(): boolean;
  /** Whether it has data that only a turn of the event loop could save. */
  holdsData?(): boolean;
}

/**
 * Told when the running code begins to close a server, a stream or a child. If that code is being
 * followed, it returns a function to call before the closing's callbacks, so that they are followed
 * too.
 */
export type ClosingWatcher = (closing: Closing) => (() => void) | undefined;

/**
 * How long to wait for the other end of a pipe to close. It usually does at once, but may never.
 */
const OTHER_END_MS = 500;
/** Signals that pause, resume or notify a process, which then lives on. */
const NOT_ENDING = /^(0|SIG(STOP|TSTP|TTIN|TTOU|CONT|WINCH|CHLD|URG|USR1))$/i;

/** The children that are being followed. A second `kill()` must not follow a child again. */
const followedChildren = new WeakSet<ChildProcess>();

/** Returns the function that stops the watching. */
export function watchClosings(watch: ClosingWatcher, getDeadline: () => number): () => void {
  const getLimit = (): number => Math.min(clock.now() + OTHER_END_MS, getDeadline() - JOIN_MS);
  const { Writable, Duplex } = process.getBuiltinModule('node:stream');
  // Duplex has a copy of its own of `end`.
  const unwraps = [Writable, Duplex].map(({ prototype }) =>
    wrapMethod(prototype as Duplex, 'end', (stream, args, call) =>
      call(...(stream.writable ? followStream(watch, stream, args, getLimit) : args)),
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
        if (isSent && !NOT_ENDING.test(String(args[0]))) followChild(watch, child, getLimit);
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
 * A Transform is over once its reader has had the rest. `pipe` then ends the next stream, which is
 * followed in its turn. The readable side of any other Duplex is its peer's, who may never end it.
 * So that side gets only `OTHER_END_MS`, unless somebody else listens for its 'end', as `pipe`
 * does.
 */
function followStream(
  watch: ClosingWatcher,
  stream: Duplex,
  args: unknown[],
  getLimit: () => number,
): unknown[] {
  const isTransform = '_transform' in stream;
  const isSocket = 'remoteAddress' in stream;
  // stdout and stderr reset their state once they have ended or failed, so only the events tell.
  let hasFinished = false;
  let isClosed = false;
  const awaitPeer = createPatience([stream], getLimit);
  const isOpen = (): boolean => {
    if (isClosed || stream.destroyed || stream.errored) return false;
    const isWritten = hasFinished || stream.writableFinished;
    // With no reader, a Transform that is full would never finish.
    if (isTransform) return stream.readable ? isRead(stream) : !isWritten;
    if (!isWritten) return true;
    if (isSocket || !stream.readable || !isRead(stream)) return false;
    return stream.listenerCount('end', resume) < stream.listenerCount('end') || awaitPeer();
  };
  const holdsData = (): boolean => isTransform || stream.writableLength > 0;
  const resume: (() => void) | undefined = watch({ kind: 'stream', isOpen, holdsData });
  if (resume) {
    stream.prependOnceListener('finish', () => (hasFinished = true));
    stream.prependOnceListener('close', () => (isClosed = true));
  }
  return resumeAt(stream, ['finish', 'end'], resume, args);
}

function followChild(watch: ClosingWatcher, child: ChildProcess, getLimit: () => number): void {
  // Node would not wait for a child that was unreferenced. `_handle` is undocumented.
  const handle = Reflect.get(child, '_handle') as { hasRef?(): boolean } | undefined;
  if (handle?.hasRef?.() === false || followedChildren.has(child)) return;
  let isOpen = (): boolean => true;
  const resume = watch({ kind: 'child', isOpen: () => isOpen() });
  if (!resume) return;
  followedChildren.add(child);
  child.prependOnceListener('exit', () => {
    // 'close' waits for the child's pipes, which a subprocess of its own can hold open for good.
    // That is usual under `exec`, where the shell is killed and its command is not.
    const awaitPipes = createPatience([child.stdout, child.stderr], getLimit);
    isOpen = child.listenerCount('close') > 0 ? awaitPipes : (): boolean => false;
    child.prependOnceListener('close', () => {
      isOpen = (): boolean => false;
      resume();
    });
    resume();
  });
}

/**
 * Returns a function that says whether to go on waiting for the other end of `streams`. The time
 * counts from the first call of that function, and starts again while a slow reader has yet to take
 * what has arrived.
 */
function createPatience(streams: (Readable | null)[], getLimit: () => number): () => boolean {
  let limit: number | undefined;
  return () => {
    const isBehind = streams.some((one) => one && one.readableLength > 0 && isRead(one));
    if (limit !== undefined && !isBehind) return clock.now() < limit;
    limit = getLimit();
    return true;
  };
}

function isRead(stream: Readable): boolean {
  return stream.listenerCount('data') + stream.listenerCount('readable') > 0;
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
