// Makes one file of each entry point and each thread. Loading the sources as separate modules costs a
// process megabytes more, and each thread more time to start and to stop.
//
// The code is CommonJS, and `import` gets a few lines that pass its exports on, so a program that
// loads an entry point both ways has it once. piscina, too, loads its file with require(), and Node
// aborts the process if a thread is terminated in the middle of requiring an ES module.
import { execSync } from 'node:child_process';
import { cpSync, rmSync, writeFileSync } from 'node:fs';
import { buildSync } from 'esbuild';

const SHARED = { bundle: true, packages: 'external', platform: 'node', target: 'node20.19' };
const ENTRY_POINTS = {
  index: 'src/index.ts',
  http: 'src/http.ts',
  adeiu: 'src/compat/adeiu.ts',
  'cleanup-registry': 'src/compat/cleanup-registry.ts',
  'shutdown-cleanup': 'src/compat/shutdown-cleanup.ts',
};
const HOSTS = {
  'thread-host': 'workers/handler/thread-host.ts',
  'process-host': 'workers/handler/process-host.ts',
};

/** The source of a thread that is started from a string, as a literal. */
function inline(file) {
  const built = buildSync({ ...SHARED, entryPoints: [file], minify: true, write: false });
  return JSON.stringify(built.outputFiles[0].text);
}

/** Bundlers differ on what the default import of CommonJS is, so this takes either. */
function wrap(name, file) {
  const options = { ...SHARED, entryPoints: [file], format: 'esm', write: false, metafile: true };
  const [{ exports }] = Object.values(buildSync(options).metafile.outputs);
  return [
    `import * as loaded from './lastrites-${name}.cjs';`,
    'const api = loaded.default?.__esModule ? loaded.default : loaded;',
    ...exports.map((key) => `export ${key === 'default' ? key : `const ${key} =`} api.${key};`),
    '',
  ].join('\n');
}

rmSync('dist', { recursive: true, force: true });
// Stack frames in files with these names are taken for ours.
buildSync({
  ...SHARED,
  entryPoints: Object.entries({ ...ENTRY_POINTS, ...HOSTS }).map(([name, file]) => ({
    in: file,
    out: `lastrites-${name}`,
  })),
  outdir: 'dist',
  outExtension: { '.js': '.cjs' },
  define: {
    WATCHDOG_SOURCE: inline('workers/watchdog/watchdog.ts'),
    GUARD_SOURCE: inline('workers/handler/process-guard.ts'),
  },
});
buildSync({ ...SHARED, entryPoints: ['src/cli/main.ts'], outfile: 'dist/cli.js', format: 'esm' });
cpSync('workers/handler/piscina.cjs', 'dist/lastrites-piscina.cjs');
for (const [name, file] of Object.entries(ENTRY_POINTS))
  writeFileSync(`dist/${name}.js`, wrap(name, file));

execSync('tsc', { stdio: 'inherit' });
cpSync('dist/types/src', 'dist/types-cjs', { recursive: true });
writeFileSync('dist/types-cjs/package.json', '{ "type": "commonjs" }\n');
