// What a program does is the same with us as without.
import { spawnSync } from 'node:child_process';
import { runScript, startService } from '../helpers/app.js';
import test from '../helpers/test.js';

const see = ({ code, signal, lines }) => ({ code, signal, lines });

/** `program` is called with the kit, after our set-up or with none. */
function isUnchanged(title, program, expected, options) {
  const source = `async (kit) => {
    const shutdown = kit.args && kit.createShutdown();
    shutdown && shutdown.register(kit.handlers, { export: 'append', data: 'ran' });
    await (shutdown && shutdown.ready());
    await (${program})(kit);
  }`;
  test(title, async (t) => {
    for (const args of [false, true])
      t.like(see(await runScript(t, source, { ...options, args })), expected);
  });
}

isUnchanged(
  'a `beforeExit` listener runs once',
  ({ log }) => void process.on('beforeExit', () => log('once')),
  { code: 0, lines: ['once'] },
);

isUnchanged(
  'a `beforeExit` listener that finds work runs until it finds none',
  ({ log }) => {
    const queue = [1, 2, 3];
    process.on('beforeExit', () =>
      queue[0] ? setTimeout(() => log(queue.shift()), 20) : log('empty'),
    );
  },
  { code: 0, lines: ['1', '2', '3', 'empty'] },
);

isUnchanged(
  'a crash listener gets the very value that was rejected, if that has a stack of its own',
  ({ log }) => {
    const values = [{ stack: 'at somewhere' }, Object.create(new Error('inherited'))];
    process.on('uncaughtException', (error) => log(values.includes(error), error.code));
    for (const value of values) void Promise.reject(value);
  },
  { lines: ['true ', 'false ERR_UNHANDLED_REJECTION'] },
);

const writeMuch = () => process.getBuiltinModule('fs').writeFileSync(1, `${'x'.repeat(5e6)}\n`);
const MUCH = { code: 0, lines: ['x'.repeat(5e6)] };
isUnchanged('a large synchronous write to a pipe succeeds', writeMuch, MUCH);
isUnchanged('so does one in an `exit` listener', `() => process.on('exit', ${writeMuch})`, MUCH);

const UNSHARE = ['unshare', '-pf', '--kill-child'];
if (spawnSync(UNSHARE[0], [...UNSHARE.slice(1), 'true']).status === 0) {
  isUnchanged(
    'as PID 1, process.exit(0) in the callback of a file write exits 0',
    () => {
      const { writeFile } = process.getBuiltinModule('fs');
      process.on('SIGTERM', () => setTimeout(() => writeFile('x', '', () => process.exit(0)), 200));
      setInterval(() => {}, 1e6);
      process.kill(1, 'SIGTERM');
    },
    { code: 0 },
    { prefix: UNSHARE },
  );
}

for (const add of ['on', 'prependListener']) {
  test(`a crash listener (${add}) that throws again costs no cleanup`, async (t) => {
    const result = await runScript(
      t,
      async ({ createShutdown, handlers, args }) => {
        createShutdown().register(handlers, { data: 'saved' });
        process[args]('uncaughtException', (error) => {
          throw error;
        });
        setTimeout(() => JSON.parse('{'));
      },
      { args: add },
    );
    t.like(result, { code: 1, lines: ['saved'] });
    t.is(result.stderr.match(/SyntaxError/g).length, 1);
  });
}

test('importing node:test is no test run', async (t) => {
  const result = await runScript(t, async ({ createShutdown, log }) => {
    await import('node:test');
    createShutdown().register(() => log('ran'));
  });
  t.like(result, { code: 0, lines: ['ran'] });
});

test('a long synchronous test that starts after our set-up is no stall', async (t) => {
  const { code } = await runScript(t, async ({ createShutdown, block }) => {
    await createShutdown({ stallTimeout: 200 }).ready();
    await (await import('node:test')).test('slow', () => block(1000));
  });
  t.is(code, 0);
});

for (const afterApp of [false, true]) {
  for (const [title, exit, code] of [
    ['server.close(() => process.exit(0)) is a success', 'closed', 0],
    ['a process.exit(0) that cuts a request is none', 'early', 1],
  ]) {
    test(`drain beside ${title} (afterApp: ${afterApp})`, async (t) => {
      const app = await startService(
        t,
        async ({ createShutdown, log, args }) => {
          const shutdown = createShutdown({ afterApp: args.afterApp });
          const server = process.getBuiltinModule('http').createServer((request, response) => {
            log('begun');
            shutdown.signal.onabort = () =>
              setTimeout(() => response.setHeader('connection', 'close').end('done'), 400);
          });
          shutdown.register((await import('lastrites/http')).drain(server));
          const exit = () => process.exit(0);
          process.on('SIGTERM', () =>
            args.exit === 'early' ? setTimeout(exit, 50) : server.close(exit),
          );
          await new Promise((resolve) => server.listen(0, '127.0.0.1', resolve));
          log('port', server.address().port);
          return shutdown;
        },
        { args: { afterApp, exit } },
      );
      fetch(`http://127.0.0.1:${(await app.waitFor(/port (\d+)/))[1]}`).catch(() => {});
      await app.waitFor('begun');
      t.like(await app.kill(), { code });
    });
  }
}
