// The first use of `process.stdout` on a pipe makes the pipe non-blocking. From then on a large
// `fs.writeFileSync(1, …)` fails with EAGAIN, so we open neither stream before we have to write.
import { fs, workerThreads } from './builtins.js';
import { tryCall } from './errors.js';
import type { Fd } from './output.js';
import { wrapGetter } from './patch.js';
import { hasPendingIo } from './pending-io.js';
import { mayBeNonBlocking } from './restore-stdio.js';
import { runAsOurs } from './shared-state.js';

const STREAMS = [
  [1, 'stdout'],
  [2, 'stderr'],
] as const;

/**
 * Keeps a reader that has gone away (EPIPE, EIO) from turning a handler's log line into a crash.
 * Returns the function that lifts the guard.
 */
export function guardOutput(): () => void {
  const guarded = new Set<NodeJS.WriteStream>();
  const ignore = (): void => {};
  const guard = (stream: NodeJS.WriteStream): NodeJS.WriteStream => {
    if (guarded.has(stream)) return stream;
    guarded.add(stream);
    // Each worker thread has a listener here too, and with many of them ours would set off a warning.
    const limit = stream.getMaxListeners();
    return stream.setMaxListeners(0).on('error', ignore).setMaxListeners(limit);
  };
  const restores = STREAMS.flatMap(([fd, name]) => {
    if (isBlockingPipe(fd))
      return wrapGetter<NodeJS.WriteStream>(process, name, (open) => guard(runAsOurs(open)));
    guard(process[name]);
    return [];
  });
  return () => {
    for (const restore of restores) restore();
    for (const stream of guarded) stream.off('error', ignore);
  };
}

/** A promise for when the pipes have taken all that was written, unless they have already. */
export function drainOutput(): Promise<unknown> | undefined {
  const behind = STREAMS.filter(([fd]) => !isBlockingPipe(fd) || hasPendingIo('writes'))
    .map(([, name]) => process[name])
    .filter((stream) => stream.writableLength > 0 && !stream.destroyed);
  if (behind.length === 0) return undefined;
  return Promise.all(behind.map((stream) => new Promise((resolve) => stream.write('', resolve))));
}

/**
 * `new Worker()` pipes the thread's output into `process.stdout`, and piscina has no option against
 * that. So while `start` runs, the two streams are stand-ins that hand the output to `write`.
 */
export function withoutOpeningStdio<Value>(
  write: (fd: Fd, chunk: Uint8Array) => void,
  start: () => Value,
): Value {
  const { Writable } = process.getBuiltinModule('node:stream');
  const restores = STREAMS.map(([fd, name]) => {
    const standIn = new Writable({
      write(chunk: Buffer, _, done) {
        write(fd, chunk);
        done();
      },
    });
    return wrapGetter(process, name, () => standIn);
  });
  try {
    return start();
  } finally {
    for (const restore of restores) restore();
  }
}

function isBlockingPipe(fd: Fd): boolean {
  if (!workerThreads.isMainThread || mayBeNonBlocking(fd)) return false;
  const stats = tryCall(() => fs.fstatSync(fd));
  return stats !== undefined && (stats.isFIFO() || stats.isSocket());
}
