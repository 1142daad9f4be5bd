import { statSync } from 'node:fs';
import { join } from 'node:path';
import { PERMISSIONS, readLines, shutDown, statuses } from '../helpers/app.js';
import test from '../helpers/test.js';

function withModule({ createShutdown, handlers, args: { isolate, options } }) {
  const shutdown = createShutdown(options);
  shutdown.register('./h.js', { isolate });
  shutdown.register(handlers, {
    name: 'next',
    phase: 2,
    isolate,
    export: 'appendLater',
    data: { ms: 100 },
  });
  return {
    async ready() {
      await shutdown.ready();
      process.env.LATE = 'late';
      delete process.env.EARLY;
    },
  };
}

for (const isolate of ['thread', 'process']) {
  const run = async (t, source, { options, files, ...rest } = {}) => {
    const result = await shutDown(t, withModule, {
      ...rest,
      args: { isolate, options },
      files: { 'h.js': source, ...files },
    });
    t.deepEqual(statuses(result), { h: 'ok', next: 'ok' });
    return { ...result, printed: result.lines.filter((line) => !/^(begun|done)$/.test(line)) };
  };

  test(`${isolate}: process.env is as at the trigger, with what the module set itself`, async (t) => {
    const source = `process.env.OWN = 'own';
      export default () => console.log(['LATE', 'EARLY', 'OWN'].map((name) => process.env[name]).join())`;
    t.deepEqual((await run(t, source, { env: { EARLY: 'early' } })).printed, ['late,,own']);
  });

  test(`${isolate}: a V8 flag costs no other, and no debugger comes along`, async (t) => {
    const source = `import dns from 'node:dns';
      export default () => console.log(dns.getDefaultResultOrder(), /inspect/.test([process.execArgv, process.env.NODE_OPTIONS]), /title/.test(process.env.NODE_OPTIONS))`;
    const { printed, stderr } = await run(t, source, {
      flags: ['--max-old-space-size=512', '--dns-result-order', 'ipv4first', '--expose-gc'],
      env: { NODE_OPTIONS: '--inspect=127.0.0.1:0 --title "two words"' },
    });
    t.deepEqual(printed, ['ipv4first false true']);
    t.is(stderr.match(/Debugger listening/g).length, 1);
  });

  test(`${isolate}: execArgv keeps preloads off it, those of NODE_OPTIONS too`, async (t) => {
    const { printed } = await run(t, 'export default () => {}', {
      files: { 'a.cjs': 'console.log("a")', 'b.cjs': 'console.log("b")' },
      flags: ['-r', './b.cjs'],
      env: { NODE_OPTIONS: '-r ./a.cjs' },
      options: { execArgv: [] },
    });
    t.deepEqual(printed, ['a', 'b']);
  });

  test(`${isolate}: writes that it did not await finish, and then its exit listeners run`, async (t) => {
    const source = `import fs from 'node:fs';
      export default () => {
        void fs.promises.writeFile('out', Buffer.alloc(2e7));
        process.on('exit', () => fs.appendFileSync('appended', fs.statSync('out').size + '\\n'));
      }`;
    const result = await run(t, source);
    t.is(statSync(join(result.cwd, 'out')).size, 2e7);
    t.deepEqual(readLines(result), ['20000000', 'SIGTERM']);
  });

  test(`${isolate}: an unreferenced timer that it leaves spares the next handler`, async (t) => {
    await run(t, `export default () => void setTimeout(() => JSON.parse('{'), 50).unref()`);
  });
}

test('a thread stays under the permission model, whatever the other flags', async (t) => {
  for (const options of [{}, { execArgv: [] }]) {
    const { lines } = await shutDown(t, withModule, {
      args: { options },
      files: { 'h.js': "export default () => console.log(process.permission.has('child'))" },
      flags: [...PERMISSIONS, '--max-old-space-size=512'],
    });
    t.is(lines[0], 'false');
  }
});

test('a small Buffer can be named in transfer, and a failed clone names the remedy', async (t) => {
  const { lines, rows } = await shutDown(t, ({ createShutdown, handlers }) => {
    const shutdown = createShutdown();
    shutdown.register(handlers, {
      export: 'measure',
      data: () => Buffer.from('small'),
      transfer: ({ buffer }) => [buffer],
    });
    shutdown.register(handlers, { name: 'bad', data: () => ({ method() {} }) });
  });
  t.deepEqual(lines, ['got 5']);
  t.like(rows.bad.error, { code: 'ERR_LASTRITES_BAD_DATA' });
  t.regex(rows.bad.error.message, /JSON\.stringify/);
});

for (const isBusy of [true, false]) {
  test(`() => server.close() ${isBusy ? 'with' : 'without'} a connection`, async (t) => {
    const { stderr } = await shutDown(
      t,
      async ({ createShutdown, args }) => {
        const net = process.getBuiltinModule('net');
        const server = net.createServer().listen('socket');
        if (args)
          await new Promise((resolve) => server.on('connection', resolve) && net.connect('socket'));
        createShutdown().register(async () => server.close());
      },
      { args: isBusy },
    );
    t.regex(stderr, isBusy ? /ERR_LASTRITES_OPEN_SERVER.*drain\(server\)/ : /^$/);
  });
}

test('data that cannot be cloned does not cost the next handler its process.env', async (t) => {
  const { lines } = await shutDown(
    t,
    async ({ createShutdown }) => {
      const shutdown = createShutdown();
      shutdown.register('./h.js', { data: () => createShutdown });
      shutdown.register('./h.js', { phase: 2 });
      await shutdown.ready();
      process.env.LATE = 'late';
    },
    { files: { 'h.js': 'export default () => console.log(process.env.LATE)' } },
  );
  t.deepEqual(lines, ['late']);
});

const STORE = `import fs from 'node:fs';
  export const rows = [];
  process.on('exit', () => fs.appendFileSync('appended', 'saved ' + rows + '\\n'));`;
const USER =
  "import { rows } from './store.js'; export default ({ data }) => void rows.push(data);";

for (const isolate of ['thread', 'process']) {
  for (const [title, other, saved] of [
    ['has none', 'export default () => new Promise((resolve) => setTimeout(resolve, 100))', []],
    ['ends its host', 'export default () => process.exit()', []],
    ['imports the same file', USER, ['saved b']],
  ]) {
    test(`${isolate}: an import's exit listener runs for its own handlers only, beside a module that ${title}`, async (t) => {
      for (const args of [
        { isolate, names: ['a', 'b'], phases: [1, 1] },
        { isolate, names: ['a', 'b'], phases: [2, 1] },
        { isolate, names: ['b', 'a'], phases: [1, 2] },
      ]) {
        const result = await shutDown(
          t,
          ({ createShutdown, args: { isolate: where, names, phases } }) => {
            const shutdown = createShutdown();
            for (const [index, data] of names.entries())
              shutdown.register(`./${data}.js`, { isolate: where, phase: phases[index], data });
            return shutdown;
          },
          { args, files: { 'store.js': STORE, 'a.js': USER, 'b.js': other } },
        );
        t.deepEqual(readLines(result).toSorted(), ['saved a', ...saved]);
      }
    });
  }
}
