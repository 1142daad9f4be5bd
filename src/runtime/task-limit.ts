// A cgroup can limit the number of tasks, which are processes and threads. Where Node cannot start
// one of its own threads, it aborts without a word. That must not wait for the shutdown to happen.
import { fs, path } from './builtins.js';
import { createError, tryCall } from './errors.js';

/** A rescue starts a thread for a module, and `vm` one to cut a function off. */
const SPARE_TASKS = 2;
/** With this many to spare, nothing that we may start later can be short of them. */
const PLENTY = 32;

type Read = (file: string) => string;

export function isShortOfTasks(): boolean {
  const { most, used } = findTaskLimit();
  return most - used < PLENTY;
}

/**
 * libuv starts its pool at the first request, and from Node 24 loading a program makes none. That
 * fixes the pool's size, so it is brought forward only where it might not fit later.
 */
export function startLibuvPoolIfShort(): void {
  if (isShortOfTasks()) tryCall(() => fs.access(process.execPath, () => {}));
}

export function checkTaskLimit(): void {
  startLibuvPoolIfShort();
  const { most, used } = findTaskLimit();
  if (most - used >= SPARE_TASKS) return;
  throw createError(
    'ERR_LASTRITES_TASK_LIMIT',
    `This process's cgroup allows ${most} tasks and has ${used}, which leaves too few threads for a ` +
      `shutdown. Raise the limit (systemd: TasksMax; Docker: --pids-limit) to ${used + SPARE_TASKS} or more.`,
  );
}

/** The tightest limit of this process's cgroup and of those above it, in cgroup v1 or v2. */
export function findTaskLimit(read: Read = readText): { most: number; used: number } {
  const groups = read('/proc/self/cgroup');
  const v1 = /^\d+:(?:[^:]*,)?pids(?:,[^:]*)?:(.*)/m.exec(groups)?.[1];
  const root = v1 ? '/sys/fs/cgroup/pids' : '/sys/fs/cgroup';
  const names = (v1 ?? /^0::(.*)/m.exec(groups)?.[1])?.split('/') ?? [];
  let tightest = { most: Infinity, used: 0 };
  for (; names.length > 0; names.pop()) {
    const readCount = (file: string): number =>
      Number.parseInt(read(path.posix.join(root, ...names, file)));
    const most = readCount('pids.max');
    const used = Number.isNaN(most) ? NaN : readCount('pids.current');
    if (most - used < tightest.most - tightest.used) tightest = { most, used };
  }
  return tightest;
}

function readText(file: string): string {
  return tryCall(() => (fs.existsSync(file) ? fs.readFileSync(file, 'utf8') : '')) ?? '';
}
