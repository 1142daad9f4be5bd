import test from 'ava';
import { cpSync, mkdirSync } from 'node:fs';
import { join } from 'node:path';
import { buildSync } from 'esbuild';
import { bin, createFolder, createProject, ROOT, writeFiles } from '../helpers/app.js';
import { startChild } from '../helpers/child.js';

const node = process.execPath;
const run = (t, cwd, ...command) => startChild(t, command, { cwd, guard: 120_000 }).done;
const RAN = { code: 0, lines: ['flushed 3'] };

const typeScript = (extra = '', isolate = 'thread') => ({
  'app.ts': `import { createShutdown } from 'lastrites';
    const shutdown = createShutdown();
    shutdown.register(new URL('./flush.js', import.meta.url), { data: () => [1, 2, 3], isolate: '${isolate}' });
    await shutdown.ready();`,
  'flush.ts': `import type { HandlerContext } from 'lastrites';
    ${extra}
    export default function flush({ data }: HandlerContext<number[]>): void { console.log('flushed ' + data.length); }`,
  'helper.ts': 'export enum Level { Low }',
});
/** Neither the enum nor the .js name of a .ts file gets by without a real loader. */
const NEEDS_LOADER = "import { Level } from './helper.js'; void Level.Low;";

for (const isolate of ['thread', 'process']) {
  for (const [title, command] of [
    ['node --import tsx', [node, '--import', 'tsx']],
    ['the tsx command', [bin('tsx')]],
  ]) {
    test(`${isolate}: TypeScript works under ${title}`, async (t) => {
      t.like(
        await run(t, createProject(t, typeScript(NEEDS_LOADER, isolate)), ...command, 'app.ts'),
        { ...RAN, stderr: '' },
      );
    });
  }
}

test('CommonJS TypeScript works under tsx', async (t) => {
  const app =
    "import { createShutdown } from 'lastrites'; createShutdown().register(__dirname + '/flush.ts', { data: [1, 2, 3] });";
  const cwd = createProject(t, {
    ...typeScript(NEEDS_LOADER),
    'package.json': '{}',
    'app.ts': app,
  });
  t.like(await run(t, cwd, node, '--import', 'tsx', 'app.ts'), RAN);
});

(process.features.typescript ? test : test.skip)(
  "TypeScript works through Node's type stripping (22.18 and later)",
  async (t) => {
    t.like(await run(t, createProject(t, typeScript()), node, 'app.ts'), RAN);
  },
);

test('TypeScript compiled by tsc works, and every entry point has its types', async (t) => {
  const compilerOptions = {
    strict: true,
    module: 'nodenext',
    target: 'es2022',
    outDir: 'out',
    types: ['node'],
  };
  const cwd = createProject(t, {
    ...typeScript(),
    'tsconfig.json': JSON.stringify({ compilerOptions }),
  });
  cpSync(join(ROOT, 'test/fixtures/types.ts'), join(cwd, 'types.ts'));
  t.like(await run(t, cwd, bin('tsc')), { code: 0, stdout: '' });
  t.like(await run(t, cwd, node, 'out/app.js'), RAN);
});

const JAVASCRIPT = {
  'app.mjs': `import { createShutdown } from 'lastrites';
    createShutdown().register(new URL('./flush.cjs', import.meta.url), { data: 3 });`,
  'app.cjs': `for (const name of ['http', 'adeiu', 'cleanup-registry']) require('lastrites/' + name);
    require('lastrites').createShutdown().register(require.resolve('./flush.cjs'), { data: 3 });`,
  'flush.cjs': "module.exports = ({ data }) => console.log('flushed ' + data);",
};

for (const [format, outfile] of [
  ['esm', 'out.mjs'],
  ['cjs', 'out.cjs'],
]) {
  const bundle = (t, external) => {
    const cwd = createProject(t, JAVASCRIPT);
    const entryPoints = [format === 'esm' ? 'app.mjs' : 'plain.cjs'];
    writeFiles(cwd, {
      'plain.cjs': "require('lastrites').createShutdown().register('flush.cjs', { data: 3 });",
    });
    buildSync({
      absWorkingDir: cwd,
      entryPoints,
      outfile,
      format,
      external,
      bundle: true,
      platform: 'node',
      logLevel: 'silent',
    });
    return run(t, cwd, node, outfile);
  };

  test(`an esbuild ${format} bundle works with lastrites external`, async (t) => {
    t.like(await bundle(t, ['lastrites']), RAN);
  });

  test(`an esbuild ${format} bundle that holds lastrites fails at start-up, with the remedy`, async (t) => {
    const { code, stderr } = await bundle(t, []);
    t.regex(stderr, /--external:lastrites[^]*ERR_LASTRITES_BUNDLED/);
    t.is(code, 1);
  });
}

test("it works inside a test runner's worker thread, and warns that no signal will come", async (t) => {
  const cwd = createProject(t, {
    ...JAVASCRIPT,
    'test.js': `import test from 'ava';
      import { isMainThread } from 'node:worker_threads';
      import { createShutdown } from 'lastrites';
      test('cleanup', async (t) => {
        const shutdown = createShutdown();
        shutdown.register('flush.cjs', { data: 3 });
        t.deepEqual([isMainThread, (await shutdown.run()).status], [false, 'ok']);
        await shutdown.dispose();
      });`,
  });
  const { code, stdout, stderr } = await run(t, cwd, bin('ava'));
  t.regex(stdout + stderr, /ERR_LASTRITES_NOT_MAIN_THREAD/);
  t.regex(stdout, /1 test passed/);
  t.is(code, 0);
});

async function checkInstall(t, cwd) {
  for (const app of ['app.mjs', 'app.cjs'])
    t.like(await run(t, cwd, node, app), { ...RAN, stderr: '' });
  t.regex(
    (await run(t, cwd, 'node_modules/.bin/lastrites', '--version')).stdout,
    /^\d+\.\d+\.\d+\n$/,
  );
}

for (const [manager, install] of [
  ['npm', ['npm', 'install', '--prefer-offline']],
  ['pnpm', [bin('pnpm'), 'add']],
]) {
  test(`the packed package, installed by ${manager}, works through import and require`, async (t) => {
    const cwd = createFolder(t, {
      ...JAVASCRIPT,
      ...typeScript(NEEDS_LOADER),
      'package.json': '{"type":"module"}',
    });
    const { lines } = await run(
      t,
      ROOT,
      'npm',
      'pack',
      '--ignore-scripts',
      '--pack-destination',
      cwd,
    );
    t.like(await run(t, cwd, ...install, `./${lines.at(-1)}`), { code: 0 });
    await checkInstall(t, cwd);

    // Without a loader, TypeScript that needs one fails at start-up.
    writeFiles(cwd, { 'plain.js': typeScript()['app.ts'] });
    const { code, stderr } = await run(t, cwd, node, 'plain.js');
    t.regex(stderr, /ERR_LASTRITES_LOAD_FAILED/);
    t.regex(stderr, /tsx/);
    t.is(code, 1);
  });
}

test('the package installs from a git URL', async (t) => {
  const cwd = createFolder(t, { ...JAVASCRIPT, 'package.json': '{}' });
  const repository = join(createFolder(t), 'lastrites');
  mkdirSync(repository);
  for (const name of [
    'build.js',
    'src',
    'workers',
    'package.json',
    'package-lock.json',
    'tsconfig.json',
    '.gitignore',
  ]) {
    cpSync(join(ROOT, name), join(repository, name), { recursive: true });
  }
  const identity = ['-c', 'user.name=test', '-c', 'user.email=test@example.invalid'];
  for (const args of [['init'], ['add', '.'], [...identity, 'commit', '-m', 'Copy']])
    await run(t, repository, 'git', ...args);
  t.like(await run(t, cwd, 'npm', 'install', '--prefer-offline', `git+file://${repository}`), {
    code: 0,
  });
  await checkInstall(t, cwd);
});
