// A process that kills this one at a given time. It needs none of our threads, so it also ends an
// exit that hangs as it joins one.
import { os, path } from './builtins.js';
import { getClockSource } from './clock.js';
import { tryCall } from './errors.js';
import { isPlainRuntime } from './executable.js';

/** How often the killer checks whether this process is gone. */
const POLL_MS = 10;
/** Its threads, on Node 20 to 26. With room for fewer, it is spawned and then fails to come up. */
export const KILLER_TASKS = 4;

/**
 * False as PID 1, which ignores a SIGKILL from its own namespace. Call it on the main thread, since
 * our helper threads are outside the permission model.
 */
export function canStartKiller(): boolean {
  const permission = Reflect.get(process, 'permission') as { has(scope: string): boolean };
  return process.pid !== 1 && permission?.has('child') !== false && isPlainRuntime();
}

/**
 * Check `canStartKiller` first. Returns the killer's process id, unless the system refuses to start
 * it. The killer signals only its parent, and exits when the parent has.
 */
export function startKiller(killAt: number): number | undefined {
  // Bun would run the preloads of a bunfig.toml in the working directory.
  const flag = process.versions.bun ? `--config=${os.devNull}` : '--v8-pool-size=1';
  const script = `
    const now = ${getClockSource()};
    const signal = (name) => { try { process.kill(${process.pid}, name) } catch { process.exit() } };
    (function look() {
      if (process.ppid !== ${process.pid}) return;
      const left = ${killAt} - now();
      signal(left > 0 ? 0 : 'SIGKILL');
      if (left > 0) setTimeout(look, Math.min(left, ${POLL_MS}));
    })();`;
  const killer = tryCall(() =>
    process.getBuiltinModule('node:child_process').spawn(process.execPath, [flag, '-e', script], {
      cwd: path.parse(process.execPath).root,
      detached: true,
      windowsHide: true,
      env: { ...getBareEnv(), ELECTRON_RUN_AS_NODE: '1' },
      stdio: 'ignore',
    }),
  );
  killer?.on('error', () => {}).unref();
  return killer?.pid;
}

/** The environment without NODE_OPTIONS and BUN_OPTIONS, so that the application's preloads do not run again. */
export function getBareEnv(): NodeJS.ProcessEnv {
  return Object.fromEntries(
    Object.entries(process.env).filter(([name]) => !/^(NODE_|BUN_OPTIONS$)/.test(name)),
  );
}
