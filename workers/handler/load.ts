import { isRecord } from '../../src/plan/check.js';
import type { Handler, ModuleRef } from '../../src/plan/types.js';
import { url, workerThreads } from '../../src/runtime/builtins.js';
import { describeError } from '../../src/runtime/error-info.js';
import { createError, showValue, tryCall } from '../../src/runtime/errors.js';
import { checkDescriptors, createRequire } from '../../src/runtime/file-access.js';

type Exported = NonNullable<Handler['fn']>;

interface TsxApi {
  register(): void;
  tsImport(href: string, parent: string): Promise<unknown>;
}

const TYPESCRIPT = /\.([cm]?ts|tsx)($|\?)/;

const loaded = new Map<string, Exported>();
let hasTsx = false;

/** The function that a handler module exports: ESM, CommonJS or TypeScript. */
export async function loadExport(module: ModuleRef): Promise<Exported> {
  const key = `${module.url} ${module.export}`;
  let fn = loaded.get(key);
  if (!fn) {
    await prepareTypeScript(module.url);
    const namespace: unknown = await import(module.url).catch((error) =>
      retryWithTsx(error, module.url),
    );
    fn = pickExport(namespace as Record<string, unknown>, module.export);
    loaded.set(key, fn);
  }
  return fn;
}

/** Node's own handling of TypeScript knows no enum, and no sibling by its `.js` name. tsx does. */
async function retryWithTsx(error: unknown, href: string): Promise<unknown> {
  checkDescriptors();
  const { name, code, message } = describeError(error);
  const isStripping = /^ERR_(UNSUPPORTED_.*TYPE|MODULE_NOT_FOUND|UNKNOWN_FILE_EXT)/.test(
    String(code),
  );
  if (hasTsx || !(isStripping || name === 'SyntaxError') || !TYPESCRIPT.test(href)) throw error;
  const api = findTsx(href, 'tsx/esm/api');
  // `tsImport` has a module cache of its own. Node's would give the same failure again.
  if (api) return ((await import(api)) as TsxApi).tsImport(href, href);
  throw createError(
    'ERR_LASTRITES_NO_TYPESCRIPT',
    `${message}. For TypeScript that Node cannot load itself, install tsx, or register ` +
      'the compiled .js file.',
    { cause: error },
  );
}

function pickExport(namespace: Record<string, unknown>, name: string): Exported {
  // CommonJS has its exports under `default`, where compiled ESM has its own `default` too.
  const commonJs = Object(namespace.default) as Record<string, unknown>;
  const inner = Object.hasOwn(commonJs, name) ? commonJs[name] : undefined;
  const found = [namespace[name], inner].find((value) => typeof value === 'function');
  if (found) return found as Exported;
  const names = Object.entries({ ...(isRecord(commonJs) && commonJs), ...namespace })
    .filter(([, value]) => typeof value === 'function')
    .map(([key]) => showValue(key));
  throw createError(
    'ERR_LASTRITES_NO_EXPORT',
    `It exports no function named ${showValue(name)}. ` +
      (names.length > 0 ? `Set \`export\` to ${names.join(' or ')}.` : 'Export the handler.'),
  );
}

/**
 * On Node 20, `--import tsx` does not reach `import()` on a worker thread, so the loader is registered
 * here: https://github.com/privatenumber/tsx/issues/354
 */
async function prepareTypeScript(href: string): Promise<void> {
  if (hasTsx) return;
  const flag = process.execArgv.findLast((word) =>
    /(^|[=/\\])tsx($|[/\\](dist|esm|cjs))/.test(word),
  );
  if (flag && workerThreads.isMainThread) return;
  const canStrip = Reflect.get(process.features, 'typescript') && !href.endsWith('.tsx');
  if (!flag && (canStrip || !TYPESCRIPT.test(href))) return;

  for (const name of ['tsx/esm/api', 'tsx/cjs/api']) {
    const api = findTsx(href, name, flag);
    hasTsx = api !== undefined;
    if (api) ((await import(api)) as TsxApi).register();
  }
}

/** The URL of one of tsx's modules. The `tsx` command's `flag` names its own copy, which may be global. */
function findTsx(href: string, name: string, flag = ''): string | undefined {
  const origins = [
    /file:.*/.exec(flag)?.[0],
    href,
    __filename,
    tryCall(() => url.pathToFileURL('x')),
  ];
  const file = origins
    .map((origin) => origin && tryCall(() => createRequire(origin).resolve(name)))
    .find(Boolean);
  // Resolving finds the CommonJS build, in which tsx 4 cannot locate its own hooks.
  return file ? url.pathToFileURL(file.replace(/\.cjs$/, '.mjs')).href : undefined;
}
