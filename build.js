// Makes one file of the core, and one of each thread. Loading the sources as separate modules costs a
// process megabytes more, and each thread more time to start and to stop.
//
// The code is CommonJS, and `import` gets a few lines that pass its exports on, so a program that
// loads an entry point both ways has it once. piscina, too, loads its file with require(), and Node
// aborts the process if a thread is terminated in the middle of requiring an ES module.
import { execFileSync } from 'node:child_process';
import { cpSync, existsSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { createRequire } from 'node:module';
import { dirname, join } from 'node:path';
import { build, buildSync } from 'esbuild';

const SHARED = {
  bundle: true,
  packages: 'external',
  platform: 'node',
  target: 'node20.19',
  // Names are kept, and lines are short, so that a stack can be read.
  minifyWhitespace: true,
  minifySyntax: true,
  lineLimit: 120,
};
const ENTRY_POINTS = {
  index: 'src/index.ts',
  http: 'src/http.ts',
  adeiu: 'src/compat/adeiu.ts',
  'cleanup-registry': 'src/compat/cleanup-registry.ts',
  'shutdown-cleanup': 'src/compat/shutdown-cleanup.ts',
};
/** `drain` needs little of the core, and the hosts run elsewhere, so these are whole by themselves. */
const STANDALONE = {
  http: ENTRY_POINTS.http,
  'thread-host': 'workers/handler/thread-host.ts',
  'process-host': 'workers/handler/process-host.ts',
};

/** The files outside src/compat that the other entry points import. lastrites-core.cjs exports these. */
const coreFiles = new Set();
const useCore = {
  name: 'use-core',
  setup(builder) {
    builder.onResolve({ filter: /^\./ }, ({ kind, path, resolveDir }) => {
      const file = join(resolveDir, path);
      if (kind === 'entry-point' || dirname(file).endsWith('compat')) return undefined;
      coreFiles.add(file);
      return { path: './lastrites-core.cjs', external: true };
    });
  },
};

/** The source of a thread that is started from a string, as a literal. */
function inline(file, name) {
  const built = buildSync({ ...SHARED, entryPoints: [file], write: false });
  return JSON.stringify(`${built.outputFiles[0].text}//# sourceURL=lastrites-${name}.cjs`);
}

function listExports(file) {
  const options = { ...SHARED, entryPoints: [file], format: 'esm', write: false, metafile: true };
  return Object.values(buildSync(options).metafile.outputs)[0].exports;
}

/** Bundlers differ on what the default import of CommonJS is, so this takes either. */
function wrap(name, names) {
  return [
    `import * as loaded from './lastrites-${name}.cjs';`,
    'const api = loaded.default?.__esModule ? loaded.default : loaded;',
    ...names.map((key) => `export ${key === 'default' ? key : `const ${key} =`} api.${key};`),
    '',
  ].join('\n');
}

/** Copies a declaration file, and those that it imports, once for `import` and once for `require`. */
function copyTypes(file) {
  if (existsSync(join('dist/types/src', file))) return;
  const source = join('dist/declarations/src', file);
  for (const folder of ['dist/types/src', 'dist/types-cjs']) cpSync(source, join(folder, file));
  for (const [, name] of readFileSync(source, 'utf8').matchAll(
    /(?:from |import\()['"](\..*?)\.js/g,
  ))
    copyTypes(join(file, '..', `${name}.d.ts`));
}

rmSync('dist', { recursive: true, force: true });
const define = {
  WATCHDOG_SOURCE: inline('workers/watchdog/watchdog.ts', 'watchdog'),
  GUARD_SOURCE: inline('workers/handler/process-guard.ts', 'guard'),
};
// Stack frames in files with these names are taken for ours.
for (const [name, file] of Object.entries({ ...ENTRY_POINTS, ...STANDALONE })) {
  // These are small, and attw misreads the default export of CommonJS that has been minified.
  const thin = { plugins: [useCore], minifyWhitespace: false, minifySyntax: false };
  const outfile = `dist/lastrites-${name}.cjs`;
  await build({
    ...SHARED,
    ...(name in STANDALONE ? {} : thin),
    define,
    entryPoints: [file],
    outfile,
  });
}
const contents = [...coreFiles]
  .toSorted((a, b) => a.localeCompare(b))
  .map((file) => `export * from ${JSON.stringify(file)};`)
  .join('');
buildSync({
  ...SHARED,
  define,
  stdin: { contents, resolveDir: '.' },
  outfile: 'dist/lastrites-core.cjs',
});
// The command prints no stacks, so it needs no names.
const cli = { entryPoints: ['src/cli/main.ts'], outfile: 'dist/cli.js', minifyIdentifiers: true };
buildSync({ ...SHARED, ...cli, format: 'esm' });
cpSync('workers/handler/piscina.cjs', 'dist/lastrites-piscina.cjs');
for (const [name, file] of Object.entries(ENTRY_POINTS))
  writeFileSync(`dist/${name}.js`, wrap(name, listExports(file)));

const typescript = dirname(createRequire(import.meta.url).resolve('typescript/package.json'));
execFileSync(process.execPath, [join(typescript, 'bin/tsc')], { stdio: 'inherit' });
for (const file of Object.values(ENTRY_POINTS)) copyTypes(file.replace(/^src\/(.*)ts$/, '$1d.ts'));
rmSync('dist/declarations', { recursive: true });
writeFileSync('dist/types-cjs/package.json', '{ "type": "commonjs" }\n');
