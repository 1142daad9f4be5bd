// `process.execPath` is usually a runtime, which runs the script that it is given. In a packaged
// application it is the application, and starting it would run a second copy of that.
import { path } from './builtins.js';
import { createError, tryCall } from './errors.js';

/** Whether `process.execPath`, started with `env`, is known to run a script of ours and nothing else. */
export function isPlainRuntime(env = process.env): boolean {
  const { Bun, Deno } = globalThis as {
    Bun?: { isStandaloneExecutable?: boolean };
    Deno?: { build?: { standalone?: boolean } };
  };
  // Older versions do not say whether they are compiled, so there an executable with another name
  // is taken for a compiled application.
  const isRenamed = !/^(bun|deno)(\.exe)?$/.test(path.basename(process.execPath));
  if (process.versions.bun) return !(Bun?.isStandaloneExecutable ?? isRenamed);
  if (process.versions.deno) return !(Deno?.build?.standalone ?? isRenamed);
  // A packager can turn ELECTRON_RUN_AS_NODE off. The variable is known to work only if it took
  // effect in this process, which then has no `process.type`:
  // https://www.electronjs.org/docs/latest/tutorial/fuses#runasnode
  if (process.versions.electron) return Boolean(env.ELECTRON_RUN_AS_NODE) && !('type' in process);
  if (process.versions.nw || 'pkg' in process || '__nexe' in process) return false;
  return !tryCall(() => process.getBuiltinModule('node:sea').isSea());
}

/** The program of an isolated child. Throws, with the remedy, if there is none. */
export function findRuntime(env: NodeJS.ProcessEnv): string {
  if (isPlainRuntime(env)) return process.execPath;
  throw createError(
    'ERR_LASTRITES_BUNDLED',
    `\`isolate: 'process'\` needs a runtime to start, and ${process.execPath} is a packaged ` +
      'application, which would run a second time. Leave `isolate` out, to use a thread.',
  );
}
