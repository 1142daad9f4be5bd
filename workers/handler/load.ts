import { isRecord } from '../../src/plan/check.js';
import type { Handler, ModuleRef } from '../../src/plan/types.js';
import { url, workerThreads } from '../../src/runtime/builtins.js';
import { describeError } from '../../src/runtime/error-info.js';
import { createError, showValue, tryCall } from '../../src/runtime/errors.js';
import { checkDescriptors, createRequire } from '../../src/runtime/files.js';

type Exported = NonNullable<Handler['fn']>;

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
      explain(error, module.url),
    );
    fn = pickExport(namespace as Record<string, unknown>, module.export);
    loaded.set(key, fn);
  }
  return fn;
}

/** Adds the remedy where it is Node's own handling of TypeScript that fell short. */
function explain(error: unknown, href: string): never {
  checkDescriptors();
  const { name, code, message } = describeError(error);
  const isStripping = /^ERR_(UNSUPPORTED_.*TYPE|MODULE_NOT_FOUND|UNKNOWN_FILE_EXT)/.test(
    String(code),
  );
  if (hasTsx || !(isStripping || name === 'SyntaxError') || !TYPESCRIPT.test(href)) throw error;
  throw createError(
    'ERR_LASTRITES_NO_TYPESCRIPT',
    `${message}. For TypeScript that Node cannot load itself, install tsx and start with ` +
      '`node --import tsx`, or register the compiled .js file.',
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

  // The `tsx` command names its own copy, which may be a global one.
  const origins = [
    /file:.*/.exec(flag ?? '')?.[0],
    href,
    __filename,
    tryCall(() => url.pathToFileURL('x')),
  ];
  const require = origins
    .flatMap((origin) => (origin ? createRequire(origin) : []))
    .find(canFindTsx);
  if (!require) return;
  hasTsx = true;
  for (const api of ['tsx/esm/api', 'tsx/cjs/api']) {
    // Resolving finds the CommonJS build, in which tsx 4 cannot locate its own hooks.
    const file = url.pathToFileURL(require.resolve(api).replace(/\.cjs$/, '.mjs'));
    ((await import(file.href)) as { register(): void }).register();
  }
}

function canFindTsx(require: NodeJS.Require): boolean {
  return Boolean(tryCall(() => require.resolve('tsx/esm/api')));
}
