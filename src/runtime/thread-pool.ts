// process.exit() waits for libuv's thread pool, so the way out has to know whether that is at work.
import { fs } from './builtins.js';
import { keepsExitCode } from './execve.js';

export function hasPoolWork(): boolean {
  const isListed = process
    .getActiveResourcesInfo()
    .some((name) => /^(FSReq|Get\w+InfoReq|CloseReq)/.test(name));
  // The versions of Node that have `execve` are also those that name the pool's threads.
  return isListed || (keepsExitCode && hasBusyPoolThread());
}

/** Node lists neither crypto and zlib jobs nor, in 26, `readFile`. Linux shows their threads. */
function hasBusyPoolThread(): boolean {
  const threads = attempt(() => fs.readdirSync('/proc/self/task')) ?? [];
  return threads.some((id) => {
    const read = (name: string): string =>
      attempt(() => fs.readFileSync(`/proc/self/task/${id}/${name}`, 'utf8')) ?? '0';
    const state = /\(libuv-worker\) (.)/.exec(read('stat'))?.[1];
    // An idle one sleeps on a futex. A kernel that hides where a thread sleeps says 0.
    return state !== undefined && (state !== 'S' || !/futex|^0/.test(read('wchan')));
  });
}

function attempt<Value>(look: () => Value): Value | undefined {
  try {
    return look();
  } catch {
    // This is not Linux, or the thread has just ended.
    return undefined;
  }
}
