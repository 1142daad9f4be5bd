import { once } from 'node:events';
import { createServer } from 'node:http';
import { createProject, runCommand, runScript, shutDown, startService } from '../helpers/app.js';
import test from '../helpers/test.js';

/** `args.listener` is the text of a SIGTERM listener, which can use `shutdown` and the kit. */
async function withListener({ createShutdown, args: { add = 'on', options } }) {
  const shutdown = createShutdown(options);
  const { default: make } = await import(`${process.cwd()}/listener.js`);
  process[add]('SIGTERM', make(shutdown));
  return shutdown;
}

function run(t, listener, args) {
  const source = `import fs from 'node:fs';
    import zlib from 'node:zlib';
    import { setTimeout as sleep } from 'node:timers/promises';
    import { kill } from 'node:process';
    import { Writable } from 'node:stream';
    const log = console.log;
    // Work that is older than the signal, and ends 300 ms after it.
    let end;
    const job = new Promise((resolve) => (end = resolve));
    const poll = (shutdown) => setInterval(() => shutdown.signal.aborted && setTimeout(end, 300, 'sent'), 10);
    const stream = new Writable({ write: (_, __, done) => void job.then(() => done()) });
    stream.write('line');
    export default (shutdown) => (poll(shutdown), ${listener});`;
  return shutDown(t, withListener, { args: { ...args }, files: { 'listener.js': source } });
}

for (const [title, listener, args] of [
  ['awaits', 'async () => log(await sleep(150, "sent"))'],
  ['uses callbacks', '() => setTimeout(() => fs.stat(".", () => log("sent")), 150)'],
  ['compresses first', '() => zlib.gzip(Buffer.alloc(3e7), () => log("sent"))'],
  [
    'was put ahead of ours',
    'async () => log(await sleep(150, "sent"))',
    { add: 'prependOnceListener' },
  ],
  ['starts in a tick', '() => process.nextTick(async () => log(await job))'],
  ['starts in a timer', '() => setTimeout(async () => log(await job), 20)'],
  [
    'awaits older work under a guard timer',
    `async () => {
      const guard = setTimeout(() => process.exit(1), 30_000);
      await sleep(5).then(() => clearTimeout(guard));
      log(await job);
    }`,
  ],
  [
    'leaves a guard timer set',
    '() => void (setTimeout(() => process.exit(1), 30_000), job.then(log))',
  ],
  [
    'races older work against a timer that it leaves set',
    'async () => log(await Promise.race([job, sleep(30_000).then(() => "late")]))',
  ],
  [
    'ends a stream that has a write in flight',
    `() => stream.end(() => setTimeout(log, 100, 'sent'))`,
  ],
  [
    'ends by raising the signal again',
    `async function again() {
      process.removeAllListeners('SIGTERM');
      log(await job);
      kill(process.pid, 'SIGTERM');
      await new Promise(() => {});
    }`,
  ],
  [
    'runs a subprocess',
    `() => process.getBuiltinModule('child_process').exec('sleep 0.2', () => log('sent'))`,
  ],
  ['imports a module', `async () => log(await import('node:dns').then(() => sleep(150, 'sent')))`],
  ['awaits run()', 'async () => log(await shutdown.run().then(() => sleep(150, "sent")))'],
  [
    'races its work against a timer',
    `async () => {
      let timer;
      await Promise.race([new Promise((resolve) => (timer = setTimeout(resolve, 30_000))), sleep(150)]);
      clearTimeout(timer);
      log('sent');
    }`,
  ],
]) {
  test(`the exit waits for a listener that ${title}, and no longer`, async (t) => {
    const result = await run(t, listener, args);
    t.like(result, { code: 0, stderr: '', lines: ['sent'], report: { linger: { status: 'ok' } } });
  });
}

for (const [title, listener, code] of [
  ['starts nothing', '() => log("heard")', 0],
  ['starts an unreferenced timer', '() => setTimeout(() => {}, 60_000).unref()', 0],
  ['awaits exit()', 'async () => void (await shutdown.exit(4))', 4],
]) {
  test(`a listener that ${title} is not waited for`, async (t) => {
    const result = await run(t, listener, { options: { linger: 8000 } });
    t.like(result, { code, stderr: '' });
    t.true(result.ms < 4000);
  });
}

for (const [options, code, remedy] of [
  [{ linger: 200 }, 0, 'linger'],
  [{ linger: 5000, timeout: 300 }, 0, 'linger'],
  [{ timeout: 300 }, 124, 'timeout'],
]) {
  test(`work that outlasts ${JSON.stringify(options)} is cut and named, and the code is ${code}`, async (t) => {
    const result = await run(t, 'async function stubborn() { await sleep(60_000) }', { options });
    const status = code ? 'timeout' : 'ok';
    t.like(result, { code, report: { status, linger: { status: 'timeout' } } });
    t.regex(result.stderr, new RegExp(`stubborn.*\`${remedy}\``));
    t.true(result.ms >= 200 && result.ms < 1800);
  });
}

test('by default the exit waits for longer than two seconds', async (t) => {
  t.like(await run(t, 'async () => log(await sleep(2500, "sent"))'), { code: 0, lines: ['sent'] });
});

test('a repeating timer that is left is named, and the code stays 0', async (t) => {
  const result = await run(t, 'function ticking() { setInterval(() => {}, 50) }', {
    options: { timeout: 400 },
  });
  t.regex(result.stderr, /a repeating timer .*ticking/);
  t.is(result.code, 0);
});

test('a listener that awaits exit() does not cost another its work', async (t) => {
  const result = await shutDown(t, ({ createShutdown, log }) => {
    const shutdown = createShutdown();
    const pool = new (process.getBuiltinModule('events').EventEmitter)();
    setInterval(() => shutdown.signal.aborted && setTimeout(() => pool.emit('end'), 300), 10);
    const stop = async () => log(await shutdown.exit());
    process.on('SIGTERM', async () =>
      log((await new Promise((end) => pool.once('end', end))) ?? 'sent'),
    );
    process.on('SIGTERM', async () => log(await stop()));
    return shutdown;
  });
  t.like(result, { code: 0, lines: ['sent'], stderr: '' });
});

test('a promise that nothing is left to settle does not hold the exit', async (t) => {
  const result = await runScript(t, ({ createShutdown, never }) => {
    const jobs = setInterval(() => {}, 1e6);
    createShutdown({ timeout: 20_000 });
    process.on('SIGTERM', async () => clearInterval(jobs) ?? (await never()));
    process.kill(process.pid);
  });
  t.like(result, { code: 0, stderr: '' });
  t.true(result.ms < 10_000);
});

test('the following stops when their work is done', async (t) => {
  const { lines } = await shutDown(t, ({ createShutdown, sleep, log }) => {
    const race = Reflect.get(Promise, 'race');
    // The hook and this wrapper come and go together.
    const check = () => log(Reflect.get(Promise, 'race') === race ? 'stopped' : 'following');
    const work = sleep(0).then(() => new Promise((resolve) => shutdown.on('handlerEnd', resolve)));
    process.on('SIGTERM', async () => [await work]);
    const shutdown = createShutdown();
    shutdown.register(check);
    shutdown.register(() => sleep(200).then(check), { phase: 2 });
    return shutdown;
  });
  t.deepEqual(lines, ['following', 'stopped']);
});

test('linger: 0 does not wait', async (t) => {
  const result = await run(t, 'async () => log(await sleep(3000, "sent"))', {
    options: { linger: 0 },
  });
  t.like(result, { code: 0, stdout: 'ready\n', stderr: '' });
});

for (const kind of ['throw', 'reject']) {
  test(`a listener for uncaughtException hears of an unhandled ${kind} once, and finishes`, async (t) => {
    const result = await runScript(
      t,
      ({ createShutdown, log, args }) => {
        process.on('uncaughtException', (error, origin) =>
          setTimeout(() => log(error.name, origin), 100),
        );
        createShutdown();
        createShutdown();
        setTimeout(args === 'throw' ? () => JSON.parse('{') : async () => JSON.parse('{'));
      },
      { args: kind },
    );
    t.deepEqual(result.lines, [
      `SyntaxError ${kind === 'throw' ? 'uncaughtException' : 'unhandledRejection'}`,
    ]);
    t.is(result.code, 1);
  });
}

async function rejectAndLive({ createShutdown, sleep, log, args }) {
  if (args) createShutdown(args);
  void Promise.reject(new Error('floating'));
  // Where the rejection is fatal, the process has to be gone by then, however slow the machine is.
  const isFatal = args?.triggers || /throw|strict/.test(process.env.NODE_OPTIONS ?? '');
  log(await sleep(isFatal ? 5000 : 100, 'alive'));
}

for (const mode of ['throw', 'strict', 'warn', 'warn-with-error-code', 'none']) {
  test(`--unhandled-rejections=${mode} does what it does without us`, async (t) => {
    const env = { NODE_OPTIONS: `--unhandled-rejections ${mode}` };
    const see = ({ code, lines, stderr }) => [code, lines, stderr.includes('floating')];
    t.deepEqual(
      see(await runScript(t, rejectAndLive, { env, args: {} })),
      see(await runScript(t, rejectAndLive, { env })),
    );
  });
}

test('`triggers` that name unhandledRejection outrank the flag', async (t) => {
  const options = {
    flags: ['--unhandled-rejections=none'],
    args: { triggers: ['unhandledRejection'] },
  };
  t.like(await runScript(t, rejectAndLive, options), { code: 1, stdout: '' });
});

for (const [title, body] of [
  ['passes', '() => {}'],
  ['never settles', '() => new Promise(() => {})'],
  ['leaks a rejection', '() => void Promise.reject(new Error("leaked"))'],
]) {
  test(`node:test has the same verdict with us on a test that ${title}`, async (t) => {
    const tests = `const { test } = require('node:test'); test('first', ${body}); test('second', () => {});`;
    const cwd = createProject(t, {
      'plain.cjs': tests,
      'ours.cjs': `require('lastrites').createShutdown().register(() => JSON.parse('{')); ${tests}`,
    });
    const verdict = async (file) => {
      const { code, stdout } = await runCommand(t, cwd, [
        // From Node 24 on, the verdict on a test that never settles is to wait for ever.
        'timeout',
        '4',
        process.execPath,
        '--test',
        '--test-reporter=tap',
        file,
      ]);
      return [code, stdout.match(/^# (pass|fail|cancelled) \d+/gm)];
    };
    t.deepEqual(await verdict('ours.cjs'), await verdict('plain.cjs'));
  });
}

test("a service that inherits a test runner's variables behaves as in production", async (t) => {
  const env = {
    NODE_TEST_CONTEXT: 'child-v8',
    VITEST: 'true',
    JEST_WORKER_ID: '1',
    NODE_ENV: 'test',
  };
  const program = ({ createShutdown, log }) => void createShutdown().register(() => log('ran'));
  t.like(await runScript(t, program, { env }), { lines: ['ran'] });
});

test("run() resolves under node:test's fake timers, installed before our import", async (t) => {
  const cwd = createProject(t, {
    'h.js': 'export default () => {}',
    'app.js': `const { mock, test } = await import('node:test');
      mock.timers.enable();
      const shutdown = (await import('lastrites')).createShutdown({ reporter: false });
      shutdown.register(() => new Promise(() => {}), { timeout: 50 });
      shutdown.register('./h.js', { phase: 2, parts: () => [1, 2, 3] });
      test('cleanup', async () => {
        console.log((await shutdown.run()).handlers.map(({ status }) => status).join());
      });`,
  });
  const { code, lines } = await runCommand(t, cwd, [process.execPath, 'app.js']);
  t.deepEqual([code, lines.includes('timeout,ok')], [0, true]);
});

test("a listener's server.close(callback) answers its request, and the callback's work finishes", async (t) => {
  const app = await startService(t, async ({ createShutdown, log }) => {
    const server = process.getBuiltinModule('http').createServer((request, response) => {
      process.once(
        'SIGTERM',
        () =>
          void setTimeout(() => response.setHeader('connection', 'close').end('done'), 200).unref(),
      );
      log('begun');
    });
    process.on('SIGTERM', () => server.close(() => setTimeout(() => log('closed'), 100)));
    await new Promise((resolve) => server.listen(0, '127.0.0.1', resolve));
    log('port', server.address().port);
    return createShutdown();
  });
  const answer = fetch(`http://127.0.0.1:${(await app.waitFor(/port (\d+)/))[1]}`).then(
    (response) => response.text(),
  );
  await app.waitFor('begun');
  const [text, { code, lines, stderr }] = await Promise.all([answer, app.kill()]);
  t.deepEqual([text, code, lines.at(-1), stderr], ['done', 0, 'closed', '']);
});

test('a listener that posts with fetch() is waited for, and its idle connection is not', async (t) => {
  const server = createServer((request, response) => setTimeout(() => response.end('unread'), 150));
  await once(server.listen(0, '127.0.0.1'), 'listening');
  t.teardown(() => server.close().closeAllConnections());
  const result = await run(
    t,
    `() => fetch('http://127.0.0.1:${server.address().port}', { method: 'POST', body: 'bye', signal: AbortSignal.timeout(5000) }).then(() => log('sent'))`,
  );
  t.like(result, { code: 0, stderr: '', lines: ['sent'] });
  t.true(result.ms < 3500);
});
