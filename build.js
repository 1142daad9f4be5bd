// Makes one file of the core, and one of each thread. Loading the sources as separate modules costs a
// process megabytes more, and each thread more time to start and to stop.
//
// The code is CommonJS, and `import` gets a few lines that pass its exports on, so a program that
// loads an entry point both ways has it once. piscina, too, loads its file with require(), and Node
// aborts the process if a thread is terminated in the middle of requiring an ES module.
import { execSync } from 'node:child_process';
import { cpSync, existsSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { buildSync } from 'esbuild';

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
/** These share lastrites-core.cjs. */
const CORE = {
  index: 'src/index.ts',
  adeiu: 'src/compat/adeiu.ts',
  'cleanup-registry': 'src/compat/cleanup-registry.ts',
  'shutdown-cleanup': 'src/compat/shutdown-cleanup.ts',
};
const ENTRY_POINTS = { ...CORE, http: 'src/http.ts' };
const STANDALONE = {
  http: ENTRY_POINTS.http,
  'thread-host': 'workers/handler/thread-host.ts',
  'process-host': 'workers/handler/process-host.ts',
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

/** Node finds the names that `import` may take from CommonJS by reading the text for this form. */
function forward(name, names) {
  return [
    "'use strict';",
    `const api = require('./lastrites-core.cjs').load[${JSON.stringify(name)}]();`,
    "Object.defineProperty(exports, '__esModule', { value: true });",
    ...names.map((key) => `exports.${key} = api.${key};`),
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
// An entry point is evaluated only when it is asked for: importing shutdown-cleanup attaches listeners.
const loaders = Object.entries(CORE).map(([name, file]) => `'${name}': () => require('./${file}')`);
const stdin = { contents: `export const load = { ${loaders.join()} };`, resolveDir: '.' };
// Stack frames in files with these names are taken for ours.
buildSync({ ...SHARED, define, stdin, outfile: 'dist/lastrites-core.cjs' });
for (const [name, file] of Object.entries(STANDALONE))
  buildSync({ ...SHARED, define, entryPoints: [file], outfile: `dist/lastrites-${name}.cjs` });
buildSync({ ...SHARED, entryPoints: ['src/cli/main.ts'], outfile: 'dist/cli.js', format: 'esm' });
cpSync('workers/handler/piscina.cjs', 'dist/lastrites-piscina.cjs');
for (const [name, file] of Object.entries(ENTRY_POINTS)) {
  const names = listExports(file);
  writeFileSync(`dist/${name}.js`, wrap(name, names));
  if (name in CORE) writeFileSync(`dist/lastrites-${name}.cjs`, forward(name, names));
}

execSync('tsc', { stdio: 'inherit' });
for (const file of Object.values(ENTRY_POINTS)) copyTypes(file.replace(/^src\/(.*)ts$/, '$1d.ts'));
rmSync('dist/declarations', { recursive: true });
writeFileSync('dist/types-cjs/package.json', '{ "type": "commonjs" }\n');
