// Whether I/O is outstanding. process.exit() joins libuv's thread pool, so a request that never
// returns hangs it; and a handler's thread must not be ended under a write.
import { SHORT_WAIT_MS } from '../timing.js';
import { fs } from './builtins.js';
import { clock, sleepSync } from './clock.js';
import { tryCall } from './errors.js';
import { HAS_EXECVE } from './execve.js';
import { ListedName } from './resource-names.js';

/** libuv names the threads of its pool from 1.50. Node 22.15.0 has `execve`, but not that. */
const HAS_NAMES = Number.parseInt(process.versions.uv?.split('.')[1] ?? '0') >= 50;

/** An idle thread sleeps on a futex, or in epoll if it does not belong to libuv's pool. */
const IDLE_PLACE = /futex|e_?poll|ep_poll/;

/** By a thread's id, whether it is the pool's. Reading every name takes a tenth of a short shutdown. */
const isInPool = new Map<string, boolean>();

/**
 * - `writes`: this thread's own file and socket requests, which end by themselves.
 * - `sockets`: those of them that are a socket's.
 * - `pool`: work for libuv's pool, or its callback, from any thread.
 * - `poolAfterLoop`: the same once the event loop has stopped. A finished request then stays on
 *   Node's list for good, as Node 20 lists one during its own callback, so the threads are asked.
 */
export function hasPendingIo(scope: 'writes' | 'sockets' | 'pool' | 'poolAfterLoop'): boolean {
  if (scope === 'writes') return isListed(ListedName.poolRequest, ListedName.socketRequest);
  if (scope === 'sockets') return isListed(ListedName.socketRequest);
  if (scope === 'poolAfterLoop') {
    if (HAS_NAMES) return isLibuvBusy() ?? isListed(ListedName.poolRequest);
    return (
      (isListed(ListedName.poolRequest) && staysBusy(SHORT_WAIT_MS, 'R')) ||
      (HAS_EXECVE && isLibuvBusy() === true)
    );
  }
  // Without `execve`, mistaking another thread for the pool's could cost the exit code.
  return isListed(ListedName.poolRequest) || (HAS_EXECVE && isLibuvBusy() === true);
}

/**
 * Node lists neither crypto and zlib jobs nor, in 26, `readFile`. Linux shows the threads that run
 * them; elsewhere the answer is `undefined`. Where threads have no names, any other thread counts.
 */
function isLibuvBusy(): boolean | undefined {
  return listBusyStates()?.some(Boolean);
}

/** True only if Linux shows that no thread is in the middle of a file request. One may still be queued. */
export function isServingNoFile(): boolean {
  // With io_uring, the kernel serves them and the pool has no part in it.
  if (Number(process.env.UV_USE_IO_URING ?? 0) !== 0) return false;
  return listPoolThreads()?.every((id) => IDLE_PLACE.test(readThread(id, 'wchan'))) ?? false;
}

/**
 * `hasPendingIo` leaves crypto and zlib jobs out unless it has both `execve` and /proc. This errs the
 * other way: where the threads cannot be seen, there may always be such a job.
 */
export function mayHaveUnlistedJob(): boolean {
  if (listPoolThreads() === undefined) return true;
  return !HAS_EXECVE && isLibuvBusy() === true && staysBusy(SHORT_WAIT_MS / 4);
}

/**
 * Whether some thread may be busy for all of `ms`. A thread whose state is `except`, such as 'R'
 * for running, does not count as busy.
 */
export function staysBusy(ms: number, except?: string): boolean {
  for (const limit = clock.now() + ms; clock.now() < limit;) {
    if (listBusyStates()?.every((state) => !state || state === except)) return false;
    sleepSync(2);
  }
  return true;
}

/** For each thread of the pool, the kernel's letter for its state if it is not idle. */
function listBusyStates(): (string | false)[] | undefined {
  return listPoolThreads()?.map((id) => {
    const place = readThread(id, 'wchan');
    if (IDLE_PLACE.test(place)) return false;
    const state = /.*\) (.)/s.exec(readThread(id, 'stat'))?.[1] ?? false;
    // A kernel that hides where a thread sleeps says 0.
    return (state !== 'S' || /^[^0]/.test(place)) && state;
  });
}

function listPoolThreads(): string[] | undefined {
  const all = tryCall(() => fs.readdirSync('/proc/self/task'));
  if (!HAS_NAMES) {
    const own = tryCall(() => fs.readlinkSync('/proc/thread-self'));
    return all?.filter((id) => !own?.endsWith(`/${id}`));
  }
  return all?.filter((id) => {
    if (!isInPool.has(id)) isInPool.set(id, readThread(id, 'comm') === 'libuv-worker\n');
    return isInPool.get(id);
  });
}

/** Empty if the thread has just ended. */
function readThread(id: string, name: string): string {
  return tryCall(() => fs.readFileSync(`/proc/self/task/${id}/${name}`, 'utf8')) ?? '';
}

function isListed(...patterns: RegExp[]): boolean {
  return process.getActiveResourcesInfo().some((name) => patterns.some((one) => one.test(name)));
}
