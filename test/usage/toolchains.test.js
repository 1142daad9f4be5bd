import { cpSync, existsSync, readdirSync, readFileSync, statSync } from 'node:fs';
import { join } from 'node:path';
import { JAVASCRIPT, NEEDS_LOADER, RAN, typeScript } from '../fixtures/projects.js';
import { bin, createProject, ROOT, runCommand } from '../helpers/app.js';
import { createPackedProject } from '../helpers/packed.js';
import test from '../helpers/test.js';

const node = process.execPath;
const run = (t, cwd, ...command) => runCommand(t, cwd, command);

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
  cpSync(join(ROOT, 'test/fixtures/released-types.ts'), join(cwd, 'released-types.ts'));
  cpSync(join(ROOT, 'examples/1-close-a-server.js'), join(cwd, 'example-1.ts'));
  t.like(await run(t, cwd, bin('tsc')), { code: 0, stdout: '' });
  t.like(await run(t, cwd, node, 'out/app.js'), RAN);
});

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

test('an entry point that is loaded both ways has one registry and one set of listeners', async (t) => {
  const cwd = createPackedProject(t, {
    'app.cjs': `const required = require('lastrites/shutdown-cleanup');
      required.registerHandler(() => {}, { identifier: 'a' });
      Promise.all([import('lastrites/shutdown-cleanup'), import('lastrites/adeiu')]).then(([imported, adeiu]) =>
        console.log(imported.listHandlers().length, process.listenerCount('SIGTERM'), adeiu.default === require('lastrites/adeiu').default));`,
  });
  t.like(await run(t, cwd, node, '--no-experimental-require-module', 'app.cjs'), {
    code: 0,
    lines: ['1 1 true'],
  });
});

test('no file of the package does harm when it is loaded in the wrong place', async (t) => {
  const cwd = createPackedProject(t, {
    'app.cjs': `const { Worker } = require('node:worker_threads');
      for (const name of ['thread-host', 'process-host', 'piscina']) {
        const file = __dirname + '/node_modules/lastrites/dist/lastrites-' + name + '.cjs';
        require(file);
        new Worker(file);
        require('node:child_process').fork(file);
      }
      process.on('exit', () => console.log(process.listenerCount('SIGTERM')));`,
  });
  t.like(await run(t, cwd, node, 'app.cjs'), { code: 0, lines: ['0'], stderr: '' });
});

function listPacked(t, folder = '.') {
  const root = join(createPackedProject(t, {}), 'node_modules/lastrites', folder);
  return readdirSync(root, { recursive: true }).map((name) => join(root, name));
}

test("the package's dist is under 600 KB", (t) => {
  const files = listPacked(t, 'dist')
    .map((file) => statSync(file))
    .filter((stats) => stats.isFile());
  const total = files.reduce((sum, { size }) => sum + size, 0);
  t.true(total < 600_000, `it has ${total} bytes`);
});

test("no link in the package's manual dangles", (t) => {
  for (const page of listPacked(t).filter((file) => file.endsWith('.md'))) {
    const prose = readFileSync(page, 'utf8').replaceAll(/^```[^]*?^```/gm, '');
    for (const [, path, anchor] of prose.matchAll(/\]\((?!http)([^)#]*)#?(.*?)\)/g)) {
      const target = path ? join(page, '..', path) : page;
      t.true(existsSync(target), `${page}: ${path}`);
      if (anchor) t.true(listAnchors(target).includes(anchor), `${page}: ${path}#${anchor}`);
    }
  }
});

function listAnchors(page) {
  return [...readFileSync(page, 'utf8').matchAll(/^#+ (.*)/gm)].map(([, title]) =>
    title
      .toLowerCase()
      .replace(/[^\w -]/g, '')
      .replaceAll(' ', '-'),
  );
}
