import { spawnSync } from 'node:child_process';
import { fileURLToPath } from 'node:url';

/** By its path, since only npm puts `ava` on the PATH. */
const CLI = fileURLToPath(new URL('cli.mjs', import.meta.resolve('ava')));

/** A failure sets this process's exit code. */
export function runAva(args) {
  const { status } = spawnSync(process.execPath, [CLI, ...args], { stdio: 'inherit' });
  if (status !== 0) process.exitCode = 1;
}
