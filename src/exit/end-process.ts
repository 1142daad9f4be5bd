// The only place that ends the process from the main thread.
//
// process.exit() joins every worker thread and libuv's thread pool. A thread inside a native call
// (execSync, a read of a FIFO) never lets go, and by then the watchdog has been stopped too. That
// holds on Node 20 to 26; `process.execve`, from 22.15, is the way past it.
import { fs, path, util, workerThreads } from '../runtime/builtins.js';
import { describeError, isInterruption } from '../runtime/error-info.js';
import { tryCall } from '../runtime/errors.js';
import { isPlainRuntime } from '../runtime/executable.js';
import { execve, HAS_EXECVE } from '../runtime/execve.js';
import { isDebuggable } from '../runtime/inspector.js';
import { getBareEnv } from '../runtime/killer.js';
import { printCrash, write } from '../runtime/output.js';
import { closeDeadTerminal, restoreStdio } from '../runtime/restore-stdio.js';
import { getSharedState, Risk } from '../runtime/shared-state.js';
import { releaseExit, trapExit } from '../runtime/trap-exit.js';
import { isInsideTestRunner } from '../triggers/test-runners.js';

const SHELL = '/bin/sh';

export interface Exit {
  code: number;
  risk: Risk;
  /** Die by this signal instead of exiting. */
  signal?: NodeJS.Signals;
  /** Whether a watchdog has an inspector session open, which this thread cannot close. */
  isInspected(): boolean;
  /** Has the last resort kill the process, should the exit hang. */
  guard(): void;
  /** Told if an `exit` listener changes the code. */
  onNewCode(code: number): void;
}

/** Calls the `exit` listeners that are still to be called, and exits. Nothing here can throw. */
export function endProcess(exit: Exit): never {
  const { risk, signal } = exit;
  const shared = getSharedState();
  shared.isLeaving = true;
  releaseExit();
  if (!workerThreads.isMainThread) process.exit(exit.code);
  // Node waits at exit until an attached debugger lets go.
  if (isDebuggable()) tryCall(() => process.getBuiltinModule('node:inspector').close());
  const code = callExitListeners(exit.code);
  if (shared.fatal) printCrash(shared.fatal.error);
  if (code !== exit.code) exit.onNewCode(code);

  // Windows has no death by a signal: the code would be 1.
  const mayReraise = signal && code === 0 && process.platform !== 'win32';
  if (mayReraise || risk !== Risk.none) restoreStdio();
  // PID 1 ignores a signal that it has no handler for, so there the code below still exits.
  if (mayReraise) tryCall(() => process.removeAllListeners(signal).kill(process.pid, signal));
  if (exit.isInspected()) silenceStderr();
  if (risk !== Risk.none) {
    replaceProcess(code);
    exit.guard();
  }
  closeDeadTerminal();
  exitForCertain(code);
}

/**
 * `process.exit` may have been replaced by a function that throws or returns. Under a test runner
 * that is a mock, so it gets to throw.
 */
function exitForCertain(code: number): never {
  if (isInsideTestRunner()) process.exit(code);
  tryCall(() => process.exit(code));
  // The undocumented end of the original: https://github.com/nodejs/node/blob/main/lib/internal/process/per_thread.js
  tryCall(() => (Reflect.get(process, 'reallyExit') as Function).call(process, code));
  process.abort();
}

/**
 * Calls the `exit` listeners ourselves, while the watchdog still runs. A listener that throws does
 * not keep the next from running, and none is called twice if the watchdog has to exit for us.
 * Returns the exit code, which a listener can change, as it can under `process.exit()`.
 */
function callExitListeners(code: number): number {
  const listeners = (getSharedState().exitListeners ??= process.rawListeners('exit'));
  // Not `removeAllListeners`, after which the wrappers of zone.js do nothing.
  for (const listener of process.rawListeners('exit')) process.off('exit', listener as () => void);
  // signal-exit hears of the exit by wrapping `emit`.
  listeners.push((final: number) => process.emit('exit', final));
  process.exitCode = code;
  for (let listener; (listener = listeners.shift());) {
    try {
      trapExit(listener.bind(process, Number(process.exitCode ?? 0)));
    } catch (error) {
      if (isInterruption(describeError(error))) continue;
      write(2, `lastrites: an exit listener threw ${util.inspect(error)}\n`);
      process.exitCode ||= 1;
    }
  }
  process.removeAllListeners('exit');
  return Number(process.exitCode ?? 0) & 255;
}

/** Node 20 to 26 would print "Waiting for the debugger to disconnect...", which reads as a hang. */
function silenceStderr(): void {
  if (process.platform === 'win32' || Reflect.get(process, 'permission')) return;
  tryCall(() => {
    // `execve` needs descriptor 2 to be open. The next `open` gets the lowest free number, which is
    // 2.
    fs.closeSync(2);
    fs.openSync('/dev/null', 'w');
  });
}

/**
 * The kernel drops all threads on `execve`, and the new program has only to exit. Until it has, a
 * repeated signal is fatal. A shell is done several times sooner than Node.
 */
function replaceProcess(code: number): void {
  if (!HAS_EXECVE) return;
  const { execPath } = process;
  // Distroless images have no shell. Each is looked for first, since Node aborts if `execve` fails.
  if (isExecutable(SHELL)) tryCall(() => execve?.(SHELL, [SHELL, '-c', `exit ${code}`], {}));
  else if (isPlainRuntime() && path.isAbsolute(execPath) && isExecutable(execPath))
    tryCall(() => execve?.(execPath, [execPath, '-e', `process.exit(${code})`], getBareEnv()));
}

function isExecutable(file: string): boolean {
  return tryCall(() => fs.accessSync(file, fs.constants.X_OK) ?? true) === true;
}
