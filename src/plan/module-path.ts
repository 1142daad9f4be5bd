import { fs, path, url } from '../runtime/builtins.js';
import { createTypeError, showValue, tryCall } from '../runtime/errors.js';
import { findHostFiles } from '../runtime/host-files.js';

/** The `file:` URL of a handler module, which must exist now: at shutdown it is too late to say. */
export function resolveModule(target: unknown): string {
  const location = toFileUrl(target);
  const file = url.fileURLToPath(location);
  // TypeScript sources name their siblings by the compiled file, which may not have been made.
  const found = [file, file.replace(/\.([cm]?)js$/, '.$1ts')].find(isFile);
  if (!found) {
    throw createTypeError(
      'ERR_LASTRITES_MODULE_NOT_FOUND',
      `The handler module ${showValue(String(target))} is no file: looked for ${showValue(file)}. ` +
        "A relative path starts at the working directory; new URL('./flush.js', import.meta.url) " +
        'starts at the calling file. With a bundler, make the module an entry point of its own.',
    );
  }
  findHostFiles();
  return url.pathToFileURL(found).href + location.search;
}

/** A value that is the same for the same function or module, however its path was written. */
export function identifyHandler(target: unknown): unknown {
  return typeof target === 'function' ? target : resolveModule(target);
}

/** `flush` for `file:///app/flush.js`. */
export function nameModule(href: string): string {
  return path.parse(url.fileURLToPath(href)).name;
}

function toFileUrl(target: unknown): URL {
  const isText = typeof target === 'string' && target !== '';
  if (isText && !/^(file:|data:|node:|\w+:\/\/)/.test(target)) return url.pathToFileURL(target);
  if (isText || target instanceof URL) {
    try {
      return new URL(url.pathToFileURL(url.fileURLToPath(target)).href + new URL(target).search);
    } catch {
      // Not a file URL: refused below with every other wrong value.
    }
  }
  throw createTypeError(
    'ERR_LASTRITES_BAD_HANDLER',
    `The handler is ${showValue(target instanceof URL ? target.href : target)}. ` +
      'Pass a function, a disposable, or a module as a path or a file: URL.',
  );
}

function isFile(file: string): boolean {
  return tryCall(() => fs.statSync(file).isFile()) === true;
}
