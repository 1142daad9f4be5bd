// The first use of `process.stdout` on a pipe makes the pipe non-blocking. From then on a large
// `fs.writeFileSync(1, …)` fails with EAGAIN, so we open neither stream before we have to write.
import { fs, workerThreads } from './builtins.js';
import { tryCall } from './errors.js';
import { listHandles } from './holders.js';
import { IS_NODE } from './is-node.js';
import type { Fd } from './output.js';
import { wrapGetter } from './patch.js';
import { hasPendingIo } from './pending-io.js';
import { isNonBlocking } from './restore-stdio.js';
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

/** Where output goes if not to the descriptors. */
export type LogFiles = Partial<Record<Fd, string>>;

/** In cluster mode pm2 logs by replacing `process.stdout.write`; the descriptors are its own. */
export function findLogFiles(): LogFiles {
  const { exec_mode, pm_id, pm_out_log_path, pm_err_log_path } = process.env;
  // A subprocess of such an application has the variables too.
  const isWorker = exec_mode === 'cluster_mode' && pm_id && Object.hasOwn(process.stdout, 'write');
  return isWorker ? { 1: pm_out_log_path, 2: pm_err_log_path } : {};
}

export function findNonBlocking(): Fd[] {
  if (process.platform === 'win32') return [];
  return ([1, 2] as const).filter((fd) => isPipe(fd) && mayBeNonBlocking(fd));
}

/**
 * On macOS, libuv makes every pipe that a new process inherits blocking, for us too. A reader that has
 * stalled would then stop the main thread at its next line.
 */
export function makeNonBlocking(fds: readonly Fd[]): void {
  for (const fd of fds) {
    if (process.platform === 'linux' && mayBeNonBlocking(fd)) continue;
    // Opening a socket on it does that. libuv refuses while this thread has a write waiting there.
    const { Socket } = process.getBuiltinModule('node:net');
    if (tryCall(() => new Socket({ fd, readable: false, writable: true }).destroy())) continue;
    const handle = Reflect.get(fd === 1 ? process.stdout : process.stderr, '_handle') as
      { setBlocking?(isBlocking: boolean): void } | undefined;
    handle?.setBlocking?.(false);
  }
}

function isBlockingPipe(fd: Fd): boolean {
  return workerThreads.isMainThread && isPipe(fd) && !mayBeNonBlocking(fd);
}

/**
 * Without /proc, a pipe is taken to be non-blocking once its stream has been opened, which puts it
 * among Node's handles. Reading `process.stdout` to find that out would open it.
 */
function mayBeNonBlocking(fd: Fd): boolean {
  // Bun and Deno list no handles, and a worker thread lists only its own.
  const canList = workerThreads.isMainThread && IS_NODE;
  const isStream = (handle: object): boolean => tryCall(() => Reflect.get(handle, 'fd')) === fd;
  return isNonBlocking(fd) ?? (canList ? listHandles() : undefined)?.some(isStream) ?? true;
}

function isPipe(fd: Fd): boolean {
  const stats = tryCall(() => fs.fstatSync(fd));
  return stats !== undefined && (stats.isFIFO() || stats.isSocket());
}
