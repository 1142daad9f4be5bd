// A cgroup can limit the number of tasks, which are processes and threads. Where Node cannot start
// one of its own threads, it aborts without a word. So a shortage has to show as the application
// starts, and not only at its shutdown.
import { fs } from './builtins.js';
import { listGroups, type Read } from './cgroup.js';
import { createError, tryCall } from './errors.js';

/** A rescue starts a thread for a module, and `vm` one to cut a function off. */
const SPARE_TASKS = 2;
/** With this many tasks to spare, there is room for all that we may start later. */
export const PLENTY_OF_TASKS = 32;

export function isShortOfTasks(needed: number = PLENTY_OF_TASKS): boolean {
  const { most, used } = findTaskLimit();
  return most - used < needed;
}

/**
 * libuv starts its pool at the first request, and from Node 24 loading a program makes none.
 * Starting the pool fixes its size, so we start it early only where its threads might not fit
 * later.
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

/** The tightest limit of this process's cgroup and of those above it. */
export function findTaskLimit(read?: Read): { most: number; used: number } {
  let tightest = { most: Infinity, used: 0 };
  for (const group of listGroups('pids', read)) {
    const most = Number.parseInt(group('pids.max'));
    const used = Number.isNaN(most) ? NaN : Number.parseInt(group('pids.current'));
    if (most - used < tightest.most - tightest.used) tightest = { most, used };
  }
  return tightest;
}
