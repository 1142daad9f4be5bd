// A cgroup can limit the number of tasks, which are processes and threads. Where Node cannot start
// one of its own threads, it aborts without a word. That must not wait for the shutdown to happen.
import { fs } from './builtins.js';
import { createError, tryCall } from './errors.js';

/** A rescue starts a thread for a module, and `vm` one to cut a function off. */
const SPARE_TASKS = 2;

/** libuv starts its pool at the first request. From Node 24, loading a program makes none. */
export function startLibuvPool(): void {
  tryCall(() => fs.access(process.execPath, () => {}));
}

export function checkTaskLimit(): void {
  const group = /^0::(.*)/m.exec(read('/proc/self/cgroup'))?.[1];
  const [most, used] = ['max', 'current'].map((name) =>
    Number.parseInt(read(`/sys/fs/cgroup${group}/pids.${name}`)),
  ) as [number, number];
  if (!(most - used < SPARE_TASKS)) return;
  throw createError(
    'ERR_LASTRITES_TASK_LIMIT',
    `This process's cgroup allows ${most} tasks and has ${used}, which leaves too few threads for a ` +
      `shutdown. Raise the limit (systemd: TasksMax; Docker: --pids-limit) to ${used + SPARE_TASKS} or more.`,
  );
}

function read(file: string): string {
  return tryCall(() => fs.readFileSync(file, 'utf8')) ?? '';
}
