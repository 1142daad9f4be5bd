// The files that handler modules need beside the package's own code. Threads and children load them
// by path, so a bundle cannot hold them.
import { fs } from './builtins.js';
import { createError, tryCall } from './errors.js';
import { checkDescriptors, createRequire } from './file-access.js';

export interface HostFiles {
  thread: string;
  process: string;
  /** Exports piscina. File tracers follow the `require` in it, and bundlers never open the file. */
  piscina: string;
}

let found: HostFiles | undefined;

/** Throws, with the remedy, if one of them is missing. */
export function findHostFiles(): HostFiles {
  return (found ??= locate());
}

/** For the watchdog, which is started from a string and so has no folder. */
export function setHostFiles(files: HostFiles): void {
  found = files;
}

function locate(): HostFiles {
  // Spelt out in the form that file tracers know. An ESM bundle has no `__dirname`.
  const files = tryCall(() => ({
    thread: require('node:path').join(__dirname, 'lastrites-thread-host.cjs') as string,
    process: require('node:path').join(__dirname, 'lastrites-process-host.cjs') as string,
    piscina: require('node:path').join(__dirname, 'lastrites-piscina.cjs') as string,
  }));
  if (!files || !Object.values(files).every((file) => fs.existsSync(file)))
    throw createMissingError('lastrites-thread-host.cjs and the files beside it');
  if (tryCall(() => createRequire(files.piscina).resolve('piscina'))) return files;
  checkDescriptors();
  throw createMissingError('the piscina package');
}

function createMissingError(missing: string): Error {
  return createError(
    'ERR_LASTRITES_BUNDLED',
    `A handler module needs ${missing}, which lastrites cannot find, most likely because it was ` +
      'bundled. Keep it external (esbuild: --external:lastrites; webpack: externals; ncc: ' +
      '-e lastrites; Next: serverExternalPackages, and piscina in outputFileTracingIncludes) and ' +
      'install it beside the bundle.',
  );
}
