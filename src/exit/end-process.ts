// The only place that ends the process from the main thread.
//
// process.exit() joins every worker thread and libuv's thread pool. A thread inside a native call
// (execSync, a read of a FIFO) never lets go, and by then the watchdog has been stopped too.
import { fs, workerThreads } from '../runtime/builtins.js';
import { clock } from '../runtime/clock.js';
import { execve } from '../runtime/execve.js';
import { callSafely } from '../runtime/output.js';
import { getSharedState, Risk } from '../runtime/shared-state.js';

const SHELL = '/bin/sh';

/** Without `execve`, how long `process.exit()` gets before the process is killed. */
const EXIT_PATIENCE = { least: 100, most: 500 };
/** How far past the deadline that may go. */
const LAST_CALL = 300;

export interface Exit {
  code: number;
  risk: Risk;
  deadline: number;
  /** Die by this signal instead of exiting. */
  signal?: NodeJS.Signals;
  /** Set inside an `exit` listener: the listeners that have yet to be called. */
  exitListeners?: Function[];
}

export function leave({ code, risk, deadline, signal, exitListeners }: Exit): never {
  const shared = getSharedState();
  const isFirst = !shared.isLeaving;
  shared.isLeaving ||= !exitListeners;
  if (!workerThreads.isMainThread) process.exit(code);
  closeInspector();
  if (risk === Risk.none && !signal) process.exit(code);

  process.exitCode = code;
  if (exitListeners) {
    for (const listener of exitListeners) {
      void callSafely('an exit listener', () => listener.call(process, code));
    }
  } else if (isFirst) {
    void callSafely('an exit listener', () => process.emit('exit', code));
  }
  process.removeAllListeners('exit');
  // As under process.exit(), a listener has the last word on the code.
  const finalCode = Number(process.exitCode) & 255;
  restoreTerminal();

  // PID 1 ignores signals that it has no handler for, and goes on to exit.
  if (signal && finalCode === 0) {
    process.removeAllListeners(signal);
    process.kill(process.pid, signal);
  }
  if (risk !== Risk.none) {
    replaceProcess(finalCode);
    arrangeDeath(risk, deadline);
  }
  process.exit(finalCode);
}

/** Node waits at exit until an attached debugger lets go. */
function closeInspector(): void {
  if (isDebuggable()) process.getBuiltinModule('node:inspector').close();
}

export function isDebuggable(): boolean {
  try {
    return process.getBuiltinModule('node:inspector').url() !== undefined;
  } catch {
    // This Node has no inspector, so nothing can be attached.
    return false;
  }
}

/** Node does this as it exits, which a signal or `execve` passes by. */
function restoreTerminal(): void {
  if (process.getBuiltinModule('node:tty').isatty(0) && process.stdin.isRaw) {
    process.stdin.setRawMode(false);
  }
}

/**
 * The kernel drops all threads on `execve`, and the new program has only to exit. Until it has, a
 * repeated signal is fatal. A shell is done several times sooner than Node.
 */
function replaceProcess(code: number): void {
  const { execPath } = process;
  try {
    if (hasShell()) execve?.(SHELL, [SHELL, '-c', `exit ${code}`], {});
    else execve?.(execPath, [execPath, '-e', `process.exit(${code})`], getBareEnv());
  } catch {
    // Refused by the platform or the permission model.
  }
}

/** Distroless images have none. It is looked for first, since Node aborts if `execve` fails. */
function hasShell(): boolean {
  try {
    fs.accessSync(SHELL, fs.constants.X_OK);
    return true;
  } catch {
    return false;
  }
}

/** Without `execve`, a signal is the only way past a thread that cannot be joined. */
function arrangeDeath(risk: Risk, deadline: number): void {
  if (process.pid === 1) {
    // No SIGKILL from inside its own namespace reaches PID 1.
    if (risk === Risk.seen) process.abort();
  } else if (risk === Risk.seen && clock.now() > deadline + LAST_CALL) {
    process.kill(process.pid, 'SIGKILL');
  } else {
    startExecutioner(deadline);
  }
}

/**
 * Starts a process that kills this one if the exit hangs, so that the code is lost only when it has
 * to be. Its stdin closes as we exit, so it never aims at a process id that was given out again.
 */
function startExecutioner(deadline: number): void {
  const now = clock.now();
  const { least, most } = EXIT_PATIENCE;
  const killAt = now + Math.min(most, Math.max(least, deadline + LAST_CALL - now));
  const script = `
    process.stdin.on('close', () => process.exit()).resume();
    const left = ${killAt} - Number(process.hrtime.bigint()) / 1e6;
    setTimeout(() => setImmediate(() => process.kill(${process.pid}, 'SIGKILL')), Math.max(left, 5));`;
  try {
    process
      .getBuiltinModule('node:child_process')
      .spawn(process.execPath, ['-e', script], {
        detached: true,
        windowsHide: true,
        env: getBareEnv(),
        stdio: ['pipe', 'ignore', 'ignore'],
      })
      .on('error', () => {});
  } catch {
    // Refused by the permission model. The exit may well succeed.
  }
}

/** Without the application's preloads. */
function getBareEnv(): NodeJS.ProcessEnv {
  return Object.fromEntries(
    Object.entries(process.env).filter(([name]) => !name.startsWith('NODE_')),
  );
}
