import { tryCall } from './errors.js';

/**
 * Kills a process that leads its own group, with all that it has started. Windows has no groups, so
 * there only the leader is killed, unless `hasExited` says that its id may be somebody else's by now.
 */
export function killGroup(pid: number, hasExited = false): void {
  const isKilled = tryCall(() => process.kill(-pid, 'SIGKILL'));
  if (!isKilled && !hasExited) tryCall(() => process.kill(pid, 'SIGKILL'));
}

/** Whether the process is there but beyond our signals, as a child of root's is after `setuid`. */
export function refusesSignals(pid: number): boolean {
  try {
    process.kill(pid, 0);
    return false;
  } catch (error) {
    return (error as NodeJS.ErrnoException).code === 'EPERM';
  }
}
