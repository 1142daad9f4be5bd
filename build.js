// Makes one file of each entry point and each thread. Loading the sources as forty modules costs a
// process about 6 MB more, and each thread more time to start and to stop.
import { rmSync } from 'node:fs';
import { buildSync } from 'esbuild';

const SHARED = {
  outdir: 'dist',
  bundle: true,
  packages: 'external',
  platform: 'node',
  target: 'node20.19',
};
const WORKERS = ['watchdog', 'process-host', 'process-guard'];

rmSync('dist', { recursive: true, force: true });
buildSync({
  ...SHARED,
  entryPoints: {
    index: 'src/index.ts',
    http: 'src/http.ts',
    adeiu: 'src/compat/adeiu.ts',
    'cleanup-registry': 'src/compat/cleanup-registry.ts',
    'shutdown-cleanup': 'src/compat/shutdown-cleanup.ts',
    cli: 'src/cli/main.ts',
    ...Object.fromEntries(
      WORKERS.map((name) => [
        `lastrites-${name}`,
        `workers/${name === 'watchdog' ? name : 'handler'}/${name}.ts`,
      ]),
    ),
  },
  format: 'esm',
});

// piscina loads this one with require(), and Node aborts the process if a thread is terminated in
// the middle of requiring an ES module.
buildSync({
  ...SHARED,
  entryPoints: { 'lastrites-thread-host': 'workers/handler/thread-host.ts' },
  format: 'cjs',
  outExtension: { '.js': '.cjs' },
  define: { 'import.meta.url': '__filename' },
});
