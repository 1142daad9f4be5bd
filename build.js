// Makes one file of each entry point and each thread. Loading the sources as forty modules costs a
// process about 6 MB more, and each thread more time to start and to stop.
import { rmSync } from 'node:fs';
import { buildSync } from 'esbuild';

const WORKERS = ['watchdog', 'thread-host', 'process-host', 'process-guard'];

rmSync('dist', { recursive: true, force: true });
buildSync({
  entryPoints: {
    index: 'src/index.ts',
    http: 'src/http.ts',
    adeiu: 'src/compat/adeiu.ts',
    'cleanup-registry': 'src/compat/cleanup-registry.ts',
    'shutdown-cleanup': 'src/compat/shutdown-cleanup.ts',
    cli: 'src/cli/main.ts',
    ...Object.fromEntries(WORKERS.map((name) => [`lastrites-${name}`, `workers/${name}.ts`])),
  },
  outdir: 'dist',
  bundle: true,
  packages: 'external',
  platform: 'node',
  format: 'esm',
  target: 'node20.19',
});
