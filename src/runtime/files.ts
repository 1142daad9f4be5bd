import { fs, url } from './builtins.js';
import { createError } from './errors.js';

export type WorkerName = 'watchdog' | 'thread-host' | 'process-host' | 'process-guard';

/** The path of a file that runs off the main thread, and so cannot be part of a bundle. */
export function findWorker(name: WorkerName): string {
  // In a CommonJS bundle `import.meta` is empty.
  const here = import.meta.url as string | undefined;
  const extension = name === 'thread-host' ? 'cjs' : 'js';
  const file = here && url.fileURLToPath(new URL(`lastrites-${name}.${extension}`, here));
  if (file && fs.existsSync(file)) return file;
  throw createError(
    'ERR_LASTRITES_BUNDLED',
    'lastrites cannot find the files of its threads, most likely because it was bundled. ' +
      'Keep it external (esbuild: --external:lastrites) and install it beside the bundle.',
  );
}
