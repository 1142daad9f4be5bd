// The Node flags and environment of a host: a thread or child that runs handler modules. A thread
// refuses to start if NODE_OPTIONS has a single flag that it cannot take, so those flags are passed
// one by one. The variable is put back once the host has started, for the handler's subprocesses.
import { path, url } from '../runtime/builtins.js';
import { getClockEnv } from '../runtime/clock.js';
import { tryCall } from '../runtime/errors.js';
import { createRequire } from '../runtime/file-access.js';
import { HOST_VARIABLE } from '../runtime/host-mark.js';
import { joinValues, readNodeFlags, splitNodeOptions } from '../runtime/node-flags.js';

const DEBUGGER = /^--(inspect|debug-port|debug(-brk)?(=|$))/;
/** Flags about the application's entry point, which would break a host. */
const ENTRY_POINT =
  /^(-[ic]?$|--$|--(eval|print|interactive|check|run|input-type|watch|test|experimental-test-|report-on-signal|entry-url|env-file))/;
/** What `execArgv` cannot take away: the permission model, and Yarn's way of finding packages. */
const COMPULSORY = /^--((experimental-)?permission|allow-)|\.pnp\.(c?js|loader\.mjs)$/;

const PRELOAD = /^(--require|--import|--(?:experimental-)?loader)=(.*)/s;
/** Where the process started. The shell's variable is for one that moved before it imported us. */
const START_FOLDERS = [tryCall(() => process.cwd()), process.env.PWD].flatMap((one) => one || []);

/** `null` removes a variable. */
export type EnvChanges = Record<string, string | null>;

/** `chosen` is the `execArgv` option. */
export function chooseHostFlags(chosen?: readonly string[]): string[] {
  const own = readNodeFlags();
  const flags = chosen
    ? [...own.filter((flag) => COMPULSORY.test(flag)), ...joinValues(chosen)]
    : own;
  return flags
    .filter((flag) => !DEBUGGER.test(flag) && !ENTRY_POINT.test(flag))
    .map(resolvePreload);
}

/** Node looks for a preload from the working directory, which the application may since have left. */
function resolvePreload(flag: string): string {
  const [, name, specifier] = PRELOAD.exec(flag) ?? [];
  if (!specifier || path.isAbsolute(specifier) || URL.canParse(specifier)) return flag;
  for (const folder of START_FOLDERS) {
    const file = tryCall(() => createRequire(path.join(folder, 'x')).resolve(specifier));
    if (!file || !path.isAbsolute(file)) continue;
    if (name === '--require') return `${name}=${file}`;
    // `import` may choose another file of a package than `require`, so a name is kept while it works.
    if (!specifier.startsWith('.') && folder === tryCall(() => process.cwd())) break;
    return `${name}=${url.pathToFileURL(file).href}`;
  }
  return flag;
}

/** The variables that a handler module is to see, as they are now. */
export function copyEnv(): NodeJS.ProcessEnv {
  const { LASTRITES_REPORT: _ours, ...env } = process.env;
  const flags = joinValues(splitNodeOptions(env.NODE_OPTIONS));
  if (flags.some((flag) => DEBUGGER.test(flag))) {
    const kept = flags.filter((flag) => !DEBUGGER.test(flag));
    env.NODE_OPTIONS = kept.map((flag) => `"${flag.replace(/["\\]/g, '\\$&')}"`).join(' ');
  }
  return env;
}

export function createStartEnv({
  NODE_OPTIONS: _asFlags,
  ...env
}: NodeJS.ProcessEnv): NodeJS.ProcessEnv {
  return { ...env, ...getClockEnv(), [HOST_VARIABLE]: '1' };
}

/** Only the changes are sent, so that what a module has set for itself stays. */
export function diffEnv(before: NodeJS.ProcessEnv, after: NodeJS.ProcessEnv): EnvChanges {
  const changes: EnvChanges = {};
  if (before === after) return changes;
  for (const name in before) if (!(name in after)) changes[name] = null;
  for (const name in after) if (after[name] !== before[name]) changes[name] = after[name] ?? null;
  return changes;
}
