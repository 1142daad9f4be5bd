import { url } from '../src/builtins.js';
import { isRecord } from '../src/plan/check.js';
import { createError, showValue } from '../src/plan/errors.js';
import type { Handler, ModuleRef } from '../src/plan/types.js';

type Exported = NonNullable<Handler['fn']>;

const loaded = new Map<string, Exported>();
let hasTsx = false;

/** The function that a handler module exports: ESM, CommonJS or TypeScript. */
export async function loadExport(module: ModuleRef): Promise<Exported> {
  const key = `${module.url} ${module.export}`;
  let fn = loaded.get(key);
  if (!fn) {
    prepareTypeScript(module.url);
    fn = pickExport((await import(module.url)) as Record<string, unknown>, module.export);
    loaded.set(key, fn);
  }
  return fn;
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

/** `--import tsx` does not reach `import()` on a worker thread, so the loader is registered here. */
function prepareTypeScript(href: string): void {
  if (hasTsx) return;
  const words = [...process.execArgv, ...(process.env.NODE_OPTIONS?.split(' ') ?? [])];
  const flag = words.findLast((word) => /(^|[=/\\])tsx($|[/\\](dist|esm|cjs))/.test(word));
  const { pathname } = new URL(href);
  const canStrip = Reflect.get(process.features, 'typescript') && !pathname.endsWith('x');
  const needsLoader = /\.([cm]?ts|tsx)$/.test(pathname) && !canStrip;
  if (!flag && !needsLoader) return;

  // The `tsx` command names its own copy, which may be a global one.
  const origins = [/file:.*/.exec(flag ?? '')?.[0], href, import.meta.url, url.pathToFileURL('x')];
  const require = origins
    .flatMap((origin) =>
      origin ? process.getBuiltinModule('node:module').createRequire(origin) : [],
    )
    .find(canFindTsx);
  if (!require) {
    if (!needsLoader || words.some((word) => /^--(import|(experimental-)?loader)/.test(word)))
      return;
    throw createError(
      'ERR_LASTRITES_NO_TYPESCRIPT',
      'This Node.js cannot load TypeScript. Install tsx, or register the compiled .js file.',
    );
  }
  hasTsx = true;
  for (const api of ['tsx/esm/api', 'tsx/cjs/api'])
    (require(api) as { register(): void }).register();
}

function canFindTsx(require: NodeJS.Require): boolean {
  try {
    return Boolean(require.resolve('tsx/esm/api'));
  } catch {
    return false;
  }
}
