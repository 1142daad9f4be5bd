import { readLines, runScript, shutDown, startApp, statuses } from '../helpers/app.js';
import test from '../helpers/test.js';

function registerFile({ createShutdown, args }) {
  const shutdown = createShutdown();
  shutdown.register(args.file, { export: args.export, isolate: args.isolate });
  return shutdown;
}

for (const [title, file, source, name] of [
  ['ESM with top-level await', 'h.js', 'await 1; export default () => console.log("ran")'],
  ['CommonJS', 'h.cjs', 'module.exports = () => console.log("ran")'],
  [
    'a computed CommonJS export',
    'h.cjs',
    'module.exports = { ["fl" + "ush"]: () => console.log("ran") }',
    'flush',
  ],
  [
    'ESM compiled to CommonJS',
    'h.cjs',
    'exports.__esModule = true; exports.default = () => console.log("ran")',
  ],
  [
    'a byte-order mark and CRLF',
    'h.js',
    '\uFEFF// note\r\nexport default () =>\r\n console.log("ran")\r\n',
  ],
  [
    'a byte-order mark in CommonJS',
    'h.cjs',
    '\uFEFFmodule.exports = () =>\r\n console.log("ran")\r\n',
  ],
  ['an awkward name', 'my #1 100% é?.js', 'export default () => console.log("ran")'],
]) {
  test(`a handler file works with ${title}`, async (t) => {
    const result = await shutDown(t, registerFile, {
      files: { [file]: source },
      args: { file, export: name },
    });
    t.like(result, { lines: ['ran'], code: 0, stderr: '' });
  });
}

for (const isolate of ['thread', 'process']) {
  for (const [title, source, message] of [
    ['a syntax error', 'export default (', /SyntaxError/],
    ['a missing export', 'export function flush() {}', /no function named "default".*"flush"/],
    ['a missing import', 'import "./gone.js"', /gone\.js/],
    ['an exit at the top level', 'process.exit(3)', /exited with code 3/],
  ]) {
    test(`${isolate}: ready() rejects for ${title}, and the other modules still run`, async (t) => {
      const result = await runScript(
        t,
        async ({ createShutdown, handlers, log, args }) => {
          const shutdown = createShutdown({ maxThreads: 1 });
          shutdown.register('./bad.js', { isolate: args });
          shutdown.register(handlers, { data: 'ran', isolate: args });
          await shutdown
            .ready()
            .catch((error) => log(error.code, error.cause instanceof Error, error.message));
        },
        { files: { 'bad.js': source }, args: isolate },
      );
      t.regex(result.lines[0], /^ERR_LASTRITES_LOAD_FAILED true .*bad\.js/);
      t.regex(result.lines[0], message);
      t.notRegex(result.stderr, /Warning/);
      t.deepEqual(statuses(result), { bad: 'failed', handlers: 'ok' });
    });
  }
}

test('where nobody awaits ready(), a load failure is a warning at once', async (t) => {
  const files = { 'bad.cjs': 'console.log("evaluated"); throw new Error("no config")' };
  const app = startApp(t, ({ createShutdown }) => void createShutdown().register('./bad.cjs'), {
    files,
  });
  await app.waitFor(/ERR_LASTRITES_LOAD_FAILED.*bad\.cjs.*no config/);
  t.like(await app.kill(), { code: 1, lines: ['evaluated'], rows: { bad: { status: 'failed' } } });
});

test('a module that hangs as it loads does not hold up a healthy one', async (t) => {
  const app = startApp(
    t,
    ({ createShutdown, handlers }) => {
      const shutdown = createShutdown({ timeout: 1500 });
      shutdown.register('./stuck.js', { phase: 2 });
      shutdown.register(handlers, { data: 'ran' });
    },
    { files: { 'stuck.js': 'console.log("loading"); for (;;);' } },
  );
  await app.waitFor('loading');
  const result = await app.kill();
  t.deepEqual(statuses(result), { handlers: 'ok', stuck: 'skipped' });
  t.is(result.code, 124);
});

test('a thread that dies while idle is a warning, and the handler still runs', async (t) => {
  const files = {
    'h.js':
      'setTimeout(() => { throw new Error("later") }, 500); export default () => console.log("ran")',
  };
  const app = startApp(t, registerFile, { files, args: { file: 'h.js' } });
  await app.waitFor(/crashed before its turn: later/);
  t.like(await app.kill(), { code: 0, lines: ['ran'] });
});

test("an idle thread's event loop keeps turning", async (t) => {
  const files = { 'h.js': 'setTimeout(() => console.log("tick"), 300); export default () => {}' };
  const app = startApp(t, registerFile, { files, args: { file: 'h.js' } });
  await app.waitFor('tick');
  t.is((await app.kill()).code, 0);
});

test('a relative path is resolved at registration', async (t) => {
  const { lines } = await shutDown(
    t,
    ({ createShutdown }) => {
      const shutdown = createShutdown({ warm: false });
      shutdown.register('h.js');
      process.chdir('/');
    },
    { files: { 'h.js': 'export default () => console.log("ran")' } },
  );
  t.deepEqual(lines, ['ran']);
});

for (const isolate of ['thread', 'process']) {
  test(`${isolate}: a module that imports the shutdown's own set-up starts no second one`, async (t) => {
    const source = `import { createShutdown } from 'lastrites';
      createShutdown().register(import.meta.url, { isolate: '${isolate}' });
      console.log('loaded');
      export default () => console.log('ran');`;
    const { lines, stderr } = await runScript(t, () => import(`${process.cwd()}/self.js`), {
      files: { 'self.js': source },
    });
    t.deepEqual([lines, stderr], [['loaded', 'loaded', 'ran'], '']);
  });

  test(`${isolate}: Node's flags reach a handler, bar those that would break it`, async (t) => {
    const script = `import { createShutdown } from 'lastrites';
      createShutdown().register('./h.js', { isolate: '${isolate}' });`;
    const { lines, code } = await runScript(t, () => {}, {
      files: {
        'h.js': 'export default () => console.log(globalThis.preloaded)',
        'pre.cjs': 'globalThis.preloaded = "yes"',
      },
      command: [
        process.execPath,
        '--max-old-space-size=200',
        '-r',
        './pre.cjs',
        '--input-type=module',
        '-e',
        script,
      ],
    });
    t.deepEqual([lines, code], [['yes'], 0]);
  });
}

test('a module that dies while idle is not started again and again', async (t) => {
  const { lines } = await runScript(
    t,
    async ({ createShutdown, sleep }) => {
      const shutdown = createShutdown({ triggers: [] });
      shutdown.register('./h.js');
      const alive = setInterval(() => {}, 1e6);
      await new Promise((resolve) => process.once('warning', resolve));
      await sleep(1000);
      clearInterval(alive);
    },
    {
      files: {
        'h.js': `console.log('loaded'); setTimeout(() => process.exit(1), 100); export default () => {}`,
      },
    },
  );
  t.deepEqual(lines, ['loaded']);
});

test('a child that is still starting when its phase ends is left to the next phase', async (t) => {
  const files = {
    'h.js': 'export default () => {};',
    'slow-start.cjs': `require('fs').appendFileSync('appended', 'started\\n');
      Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, 3000);`,
  };
  const result = await shutDown(
    t,
    ({ createShutdown }) => {
      const execArgv = ['--require', './slow-start.cjs'];
      const shutdown = createShutdown({ warm: false, timeout: 9000, execArgv });
      shutdown.register('./h.js', { name: 'first', isolate: 'process' });
      shutdown.register('./h.js', { name: 'second', isolate: 'process', phase: 2, reserve: 7100 });
    },
    { files },
  );
  t.like(result.rows, { first: { status: 'skipped' }, second: { status: 'ok' } });
  t.deepEqual(readLines(result), ['started']);
});
