import test from 'ava';
import { cpSync, mkdirSync } from 'node:fs';
import { join } from 'node:path';
import { JAVASCRIPT, NEEDS_LOADER, RAN, typeScript } from '../fixtures/projects.js';
import { bin, createFolder, HEAVY, ROOT, runCommand, writeFiles } from '../helpers/app.js';
import { createPackedProject, pack } from '../helpers/packed.js';

const node = process.execPath;
const run = (t, cwd, ...command) => runCommand(t, cwd, command);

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
  ['pnpm', [bin('pnpm', HEAVY), 'add']],
]) {
  test(`the packed package, installed by ${manager}, works through import and require`, async (t) => {
    const cwd = createFolder(t, {
      ...JAVASCRIPT,
      ...typeScript(NEEDS_LOADER),
      'package.json': '{"type":"module"}',
    });
    t.like(await run(t, cwd, ...install, pack()), { code: 0 });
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

test('under Yarn PnP, modules run and the watchdog rescues', async (t) => {
  const stuck = `const shutdown = require('lastrites').createShutdown({ timeout: 3000, execArgv: [] });
    shutdown.register(() => { for (;;); });
    shutdown.register(require.resolve('./flush.cjs'), { phase: 2, reserve: 1500, data: 3 });`;
  const cwd = createFolder(t, {
    ...JAVASCRIPT,
    'stuck.cjs': stuck,
    'package.json': '{}',
    'yarn.lock': '',
  });
  const env = {
    YARN_ENABLE_TELEMETRY: '0',
    YARN_ENABLE_IMMUTABLE_INSTALLS: '0',
    YARN_GLOBAL_FOLDER: join(cwd, '.global'),
    YARN_NPM_REGISTRY_SERVER: (await run(t, cwd, 'npm', 'config', 'get', 'registry')).lines[0],
  };
  const yarn = (...args) => runCommand(t, cwd, [bin('yarn', HEAVY), ...args], env);
  const added = await yarn('add', `lastrites@${pack()}`);
  t.is(added.code, 0, added.stdout);
  t.like(await yarn('node', 'app.mjs'), { ...RAN, stderr: '' });
  const rescued = await yarn('node', 'stuck.cjs');
  t.like(rescued, { ...RAN, code: 124 }, rescued.stderr);
});

const TYPES = {
  types: ['node'],
  typeRoots: [join(ROOT, 'node_modules/@types')],
  strict: true,
  target: 'es2022',
};

test('tsc --module node16 compiles CommonJS against every entry point', async (t) => {
  const compilerOptions = { ...TYPES, module: 'node16', noEmit: true };
  const cwd = createPackedProject(t, { 'tsconfig.json': JSON.stringify({ compilerOptions }) });
  cpSync(join(ROOT, 'test/fixtures/types.ts'), join(cwd, 'types.ts'));
  t.like(await run(t, cwd, bin('tsc', HEAVY)), { code: 0, stdout: '' });
});

for (const [title, command] of [
  ['the ts-node command', [bin('ts-node', HEAVY)]],
  ['node -r ts-node/register', [node, '-r', 'ts-node/register']],
]) {
  test(`under ${title}, a .ts handler loads or the message says what to do`, async (t) => {
    const app =
      "import { createShutdown } from 'lastrites'; createShutdown().register(__dirname + '/flush.ts', { data: [1, 2, 3] });";
    const tsconfig = JSON.stringify({
      compilerOptions: { ...TYPES, module: 'node16' },
      'ts-node': { transpileOnly: true },
    });
    const create = (extra) =>
      createPackedProject(t, { ...typeScript(extra), 'app.ts': app, 'tsconfig.json': tsconfig });
    t.like(await run(t, create(), ...command, 'app.ts'), RAN);
    const { code, stderr } = await run(
      t,
      create('enum Level { Low } void Level.Low;'),
      ...command,
      'app.ts',
    );
    t.true(code === 0 || /install tsx.*or register the compiled \.js file/.test(stderr), stderr);
  });
}
