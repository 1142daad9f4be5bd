// process.exit() waits for libuv's thread pool, so the way out has to know whether that is at work.
import { fs } from './builtins.js';
import { tryCall } from './errors.js';
import { HAS_EXECVE } from './execve.js';

/** libuv names the threads of its pool from 1.50. Node 22.15.0 has `execve`, but not that. */
const HAS_NAMES = Number.parseInt(process.versions.uv?.split('.')[1] ?? '0') >= 50;

export function hasPoolWork(): boolean {
  // Without `execve`, mistaking another thread for the pool's could cost the exit code.
  return (
    isListed(/^(FSReq|Get\w+InfoReq|CloseReq)/) || (HAS_EXECVE && hasBusyPoolThread() === true)
  );
}

/** Once the event loop has stopped, a request stays on Node's list even after it has finished. */
export function hasPoolWorkAfterLoop(): boolean {
  return (HAS_NAMES ? hasBusyPoolThread() : undefined) ?? isListed(/^(FSReq|Get\w+InfoReq)/);
}

function isListed(pattern: RegExp): boolean {
  return process.getActiveResourcesInfo().some((name) => pattern.test(name));
}

/**
 * Node lists neither crypto and zlib jobs nor, in 26, `readFile`. Linux shows their threads; where
 * it does not, the answer is `undefined`. Where they have no names, any other thread counts.
 */
export function hasBusyPoolThread(): boolean | undefined {
  const threads = tryCall(() => fs.readdirSync('/proc/self/task'));
  const own = HAS_NAMES ? undefined : tryCall(() => fs.readlinkSync('/proc/thread-self'));
  return threads?.some((id) => {
    // The thread may just have ended.
    const read = (name: string): string =>
      tryCall(() => fs.readFileSync(`/proc/self/task/${id}/${name}`, 'utf8')) ?? '0';
    const [, name, state] = /\((.*)\) (.)/.exec(read('stat')) ?? [];
    if (!state || (HAS_NAMES ? name !== 'libuv-worker' : own?.endsWith(`/${id}`))) return false;
    // An idle one sleeps on a futex. A kernel that hides where a thread sleeps says 0.
    return state !== 'S' || !/futex|e_?poll|ep_poll|^0/.test(read('wchan'));
  });
}
