// Node's own exit puts the standard streams back as it found them. A signal or `execve` skips that
// step, and leaves the next program a raw terminal or a non-blocking pipe. What Node does is in
// https://github.com/nodejs/node/pull/24260
import { SHORT_WAIT_MS } from '../timing.js';
import { fs, workerThreads } from './builtins.js';
import { tryCall } from './errors.js';

const STDIO = [0, 1, 2];
const O_NONBLOCK = 0o4000;
const COOKED = ['icanon', 'echo', 'isig', 'iexten', 'icrnl', 'ixon', 'opost'];

/** Works on any thread, and never throws. */
export function restoreStdio(): void {
  if (process.platform === 'win32') return;
  const { isatty } = process.getBuiltinModule('node:tty');
  const terminal = STDIO.find((fd) => isatty(fd));
  if (terminal !== undefined) {
    // This much works even where no subprocess may be started.
    if (workerThreads.isMainThread && terminal === 0)
      tryCall(() => process.stdin.isRaw && process.stdin.setRawMode(false));
    if (isInForeground()) runBriefly('stty', COOKED, [terminal, 'ignore', 'ignore']);
  }
  // libuv makes the standard streams of a new process blocking, even if its program is missing.
  // The flag belongs to the pipe's end, which we share with it.
  if (STDIO.some((fd) => !isatty(fd) && isNonBlocking(fd) !== false)) runBriefly('true', [], STDIO);
}

/**
 * Node 20, and 22 until mid-2025, abort at exit if they cannot reset a terminal that has closed, but
 * skip a closed descriptor: https://github.com/nodejs/node/issues/51519
 */
export function closeDeadTerminal(): void {
  for (const fd of STDIO) {
    try {
      if (fs.fstatSync(fd).isCharacterDevice()) fs.writeSync(fd, '');
    } catch (error) {
      if ((error as NodeJS.ErrnoException).code === 'EIO') tryCall(() => fs.closeSync(fd));
    }
  }
}

function runBriefly(command: string, args: string[], stdio: (number | 'ignore')[]): void {
  const options = { stdio, timeout: SHORT_WAIT_MS, killSignal: 'SIGKILL' as const };
  tryCall(() => process.getBuiltinModule('node:child_process').spawnSync(command, args, options));
}

/**
 * The kernel stops a background job (SIGTTOU) that changes the terminal's settings. Without /proc the
 * answer is no, since a stopped process would never end.
 */
function isInForeground(): boolean {
  const fields = readOwn('stat')?.replace(/.*\) /s, '').split(' ');
  return fields !== undefined && (fields[2] === fields[5] || fields[5] === '-1');
}

/** `undefined` without /proc. Node has no call that reads the flag. */
export function isNonBlocking(fd: number): boolean | undefined {
  const flags = /^flags:\s+(\d+)/m.exec(readOwn(`fdinfo/${fd}`) ?? '')?.[1];
  return flags === undefined ? undefined : (Number.parseInt(flags, 8) & O_NONBLOCK) !== 0;
}

function readOwn(name: string): string | undefined {
  return tryCall(() => fs.readFileSync(`/proc/self/${name}`, 'utf8'));
}
