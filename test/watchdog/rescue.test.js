import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { PERMISSIONS, runScript, shutDown, startService, statuses } from '../helpers/app.js';
import test, { timed } from '../helpers/test.js';

timed('the watchdog runs the remaining handlers, reports and exits 124', async (t) => {
  const result = await shutDown(t, ({ createShutdown, handlers, log, block }) => {
    const shutdown = createShutdown({
      timeout: 2000,
      reporter: (report) => log('reported', report.status),
    });
    const events = [];
    const bytes = new Uint8Array(64);
    shutdown.register(async () => events.push('late'), { name: 'before' });
    shutdown.register(function hog() {
      block();
    });
    shutdown.register(handlers, { name: 'live', phase: 2, reserve: 1000, data: () => events });
    shutdown.register(handlers, { name: 'value', phase: 2, data: events });
    shutdown.register(handlers, {
      name: 'moved',
      phase: 2,
      export: 'measure',
      data: bytes,
      transfer: (data) => [data.buffer],
    });
    shutdown.register(handlers, { name: 'async', phase: 2, data: async () => events });
    shutdown.register(() => {}, { name: 'function', phase: 2 });
    process.on('exit', (code) => log('exit', code, bytes.byteLength));
    return shutdown;
  });
  t.deepEqual(statuses(result), {
    before: 'ok',
    hog: 'timeout',
    live: 'ok',
    value: 'ok',
    moved: 'ok',
    async: 'failed',
    function: 'ok',
  });
  t.deepEqual(result.lines.toSorted(), [
    '["late"]',
    '["late"]',
    'exit 124 0',
    'got 64',
    'reported timeout',
  ]);
  t.regex(result.report.stuckAt, /at block \(.*kit\.js:\d+:\d+\)\nat hog \(app\.js:\d+:\d+\)/);
  t.is(result.code, 124);
});

timed('modules beside the stuck function keep their results and their output', async (t) => {
  const result = await shutDown(t, ({ createShutdown, handlers, block }) => {
    const shutdown = createShutdown({ timeout: 800 });
    shutdown.register(() => block(), { name: 'hog' });
    shutdown.register(handlers, { name: 'rich', export: 'failRichly' });
    shutdown.register(handlers, { name: 'spinner', export: 'logThenSpin', data: 2 });
    return shutdown;
  });
  t.like(result.rows, {
    rich: { status: 'failed', error: { code: 'E_FLUSH' } },
    spinner: { status: 'timeout' },
  });
  t.deepEqual(result.lines, ['line 0', 'line 1']);
  t.regex(result.stderr, /the main thread was stuck at block \(kit\.js/);
});

for (const how of [
  'a timer',
  'AsyncLocalStorage',
  'microtasks',
  'a signal listener',
  'a data function',
]) {
  timed(`a main thread that is stuck in ${how} is rescued`, async (t) => {
    const result = await shutDown(
      t,
      async ({ createShutdown, handlers, faults, block, sleep, args }) => {
        const shutdown = createShutdown({ timeout: 1800 });
        const storage = new (process.getBuiltinModule('async_hooks').AsyncLocalStorage)();
        const ways = {
          'a timer': () => setTimeout(() => block()) && sleep(100),
          AsyncLocalStorage: () => storage.run({}, () => sleep(1).then(block)),
          microtasks: (await import(faults)).floodsMicrotasks,
        };
        if (args === 'a signal listener') process.on('SIGTERM', () => block());
        if (args === 'a data function') shutdown.register(handlers, { data: () => block() });
        shutdown.register(ways[args] ?? (() => {}));
        shutdown.register(handlers, { phase: 2, reserve: 800, data: () => 'saved' });
        return shutdown;
      },
      { args: how },
    );
    t.like(result, { code: 124, lines: ['saved'] });
  });
}

for (const late of [150, 240, 255, 270, 320]) {
  timed(`no handler runs twice if the main thread comes back ${late} ms late`, async (t) => {
    const { cwd, code } = await shutDown(
      t,
      ({ createShutdown, handlers, block, args }) => {
        const shutdown = createShutdown({ timeout: 1500 });
        shutdown.register(({ timeLeft }) => block(timeLeft() + args));
        for (const data of [2, 3])
          shutdown.register(handlers, { phase: data, export: 'append', data });
        return shutdown;
      },
      { args: late },
    );
    t.is(readFileSync(join(cwd, 'appended'), 'utf8'), '2\n3\n');
    t.is(code, 124);
  });
}

function outOfReach({ createShutdown, handlers, block, args }) {
  const shutdown = createShutdown({ timeout: 1500 });
  const { execSync } = process.getBuiltinModule('child_process');
  shutdown.register(() => (args ? block() : execSync('sleep 20', { stdio: 'ignore' })), {
    name: 'hog',
  });
  shutdown.register(handlers, { name: 'value', phase: 2, reserve: 700, data: 'saved' });
  shutdown.register(handlers, { name: 'live', phase: 2, data: () => 'lost' });
  return shutdown;
}

for (const [title, options] of [
  ['is inside a native call', {}],
  [
    'spins with no inspector',
    {
      args: true,
      flags: PERMISSIONS,
    },
  ],
]) {
  timed(
    `if the main thread ${title}, what needs no data function runs before the kill`,
    async (t) => {
      const result = await shutDown(t, outOfReach, options);
      t.deepEqual(statuses(result), { hog: 'timeout', value: 'ok', live: 'skipped' });
      t.like(result, { signal: 'SIGKILL', lines: ['saved'] });
      t.true(result.ms < 2000);
    },
  );
}

timed('with warm: false the watchdog starts at the trigger', async (t) => {
  const result = await shutDown(t, ({ createShutdown, handlers, block }) => {
    const shutdown = createShutdown({ timeout: 1000, warm: false });
    shutdown.register(() => block());
    shutdown.register(handlers, { phase: 2, data: () => 'saved' });
  });
  t.like(result, { code: 124, lines: ['saved'] });
});

for (const place of ['end', 'exit']) {
  timed(`an ${place} listener that spins does not defeat the deadline`, async (t) => {
    const result = await shutDown(
      t,
      ({ createShutdown, block, args }) => {
        const shutdown = createShutdown({ timeout: 500 });
        (args === 'end' ? shutdown : process).on(args, () => block());
        return shutdown;
      },
      { args: place },
    );
    t.like(result, { code: 124, report: { status: 'timeout' } });
  });
}

test('a function may block for as long as its phase has time', async (t) => {
  const result = await shutDown(t, ({ createShutdown, block }) => {
    createShutdown({ timeout: 3000 }).register(() => block(1000));
  });
  t.like(result, { code: 0, stderr: '' });
});

timed('the watchdog stays out of run() until exit() joins', async (t) => {
  const program = async ({ createShutdown, block, sleep, log, args }) => {
    const shutdown = createShutdown({ timeout: 300, triggers: [], stallTimeout: 400 });
    shutdown.register(() => sleep(50).then(() => block(1200)));
    if (args) setTimeout(() => shutdown.exit());
    log((await shutdown.run()).status);
  };
  t.like(await runScript(t, program), { code: 0, lines: ['timeout'] });
  t.like(await runScript(t, program, { args: true }), { code: 124, lines: [] });
});

timed('stallTimeout rescues a process that was stuck before any signal', async (t) => {
  const result = await runScript(t, async ({ createShutdown, handlers, block, sleep, log }) => {
    const shutdown = createShutdown({ stallTimeout: 1000 });
    shutdown.register(handlers, { export: 'describeContext', data: () => 'saved' });
    shutdown.register(handlers, { data: 'removed' })();
    await shutdown.ready();
    block(500);
    await sleep(1200);
    log('alive');
    block();
  });
  t.is(result.lines.length, 2);
  t.like(JSON.parse(result.lines[1]), { reason: { type: 'stall' }, data: 'saved' });
  t.like(result, { code: 124, report: { reason: { type: 'stall' } } });
  t.regex(result.report.stuckAt, /^at block/);
});

test('a process that was suspended has not stalled', async (t) => {
  const app = await startService(t, ({ createShutdown }) => createShutdown({ stallTimeout: 400 }));
  void app.kill('SIGSTOP');
  await sleep(1200);
  void app.kill('SIGCONT');
  await sleep(300);
  t.like(await app.kill(), { code: 0, report: { reason: { type: 'signal' } } });
});

for (const stuck of [
  'from the start',
  'just before its phase ends',
  'in a native call',
  'in a signal listener',
]) {
  timed(
    `a handler has all of its reserve after a main thread that is stuck ${stuck}`,
    async (t) => {
      const { lines } = await shutDown(
        t,
        ({ createShutdown, handlers, block, sleep, args }) => {
          const shutdown = createShutdown({ timeout: 2000 });
          const { execSync } = process.getBuiltinModule('child_process');
          if (args === 'in a signal listener') process.on('SIGTERM', () => block());
          shutdown.register(async ({ timeLeft }) => {
            if (args === 'just before its phase ends') await sleep(timeLeft() - 30);
            if (args === 'in a native call') execSync('sleep 20', { stdio: 'ignore' });
            block();
          });
          shutdown.register(handlers, { phase: 2, export: 'describeContext', reserve: 1000 });
          return shutdown;
        },
        { args: stuck },
      );
      t.true(JSON.parse(lines[0]).left >= 1000, lines[0]);
    },
  );
}

function rescueAfter({ createShutdown, handlers, block, args }) {
  const fs = process.getBuiltinModule('fs');
  const shutdown = createShutdown({ timeout: 1800 });
  shutdown.register(() => block());
  shutdown.register(handlers, { name: 'flush', phase: 2, reserve: 1000, data: () => 'saved' });
  shutdown.on('start', () => {
    if (args === 'EMFILE') for (;;) fs.openSync('app.js');
    if (args !== 'chdir') return;
    process.chdir(fs.mkdtempSync('gone'));
    fs.rmdirSync(process.cwd());
  });
  return shutdown;
}

for (const [title, options] of [
  [
    'NODE_OPTIONS has a flag that no thread can take',
    { env: { NODE_OPTIONS: '--use-openssl-ca' } },
  ],
  ['the working directory is gone', { args: 'chdir' }],
]) {
  test(`the rescue works where ${title}`, async (t) => {
    t.like(await shutDown(t, rescueAfter, options), { code: 124, lines: ['saved'] });
  });
}

test('with no file descriptors left, a function still runs inside process.exit()', async (t) => {
  const result = await shutDown(
    t,
    ({ createShutdown, log }) => {
      const shutdown = createShutdown();
      shutdown.register(() => log('ran'));
      process.on('SIGTERM', () => {
        try {
          for (;;) process.getBuiltinModule('fs').openSync('app.js');
        } finally {
          process.exit(0);
        }
      });
      return shutdown;
    },
    { prefix: ['sh', '-c', 'ulimit -n 200; exec "$0" "$@"'] },
  );
  t.like(result, { code: 0, lines: ['ran'] });
});

test('a rescue that has no file descriptors says so', async (t) => {
  const prefix = ['sh', '-c', 'ulimit -n 200; exec "$0" "$@"'];
  const { stderr } = await shutDown(t, rescueAfter, { args: 'EMFILE', prefix });
  t.regex(stderr, /failed +flush .*EMFILE/);
});

timed(
  'a handler that needs the main thread waits for it to come back from a native call',
  async (t) => {
    const result = await runScript(t, async ({ createShutdown, handlers, log }) => {
      const shutdown = createShutdown({ timeout: 4000 });
      shutdown.register(() => log('function'), { reserve: 3000 });
      shutdown.register(handlers, { data: () => 'data' });
      shutdown.register(handlers, { parts: () => ['part'] });
      await shutdown.ready();
      process.kill(process.pid);
      for (;;) process.getBuiltinModule('child_process').execSync('sleep 1.5');
    });
    t.deepEqual([result.code, result.lines.toSorted()], [124, ['data', 'function', 'part']]);
    t.regex(result.report.stuckAt, /app\.js/);
  },
);

test('inside process.exit(), a function that is queued behind a native call runs when that returns', async (t) => {
  const result = await runScript(t, async ({ createShutdown, log }) => {
    const { execSync } = process.getBuiltinModule('child_process');
    const shutdown = createShutdown({ timeout: 8000 });
    shutdown.register(() => void execSync('sleep 1'), { timeout: 100 });
    shutdown.register(() => log('queued'));
    await shutdown.ready();
    void shutdown.exit();
    process.exit();
  });
  t.deepEqual(result.lines, ['queued'], result.stderr);
});

timed('in a rescue, a child that is slow to start still has all of its reserve', async (t) => {
  const { lines } = await shutDown(
    t,
    ({ createShutdown, handlers, block }) => {
      const shutdown = createShutdown({ timeout: 3500, execArgv: ['-r', './slow.cjs'] });
      shutdown.register(() => block());
      const options = { export: 'describeContext', isolate: 'process', reserve: 500 };
      shutdown.register(handlers, { phase: 2, ...options });
      return shutdown;
    },
    { files: { 'slow.cjs': 'Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, 1200)' } },
  );
  t.true(JSON.parse(lines[0]).left >= 480, lines[0]);
});

test("in a rescue, a reserved handler's child is started ahead, however many others need one", async (t) => {
  const { code, lines } = await shutDown(
    t,
    ({ createShutdown }) => {
      const shutdown = createShutdown({ timeout: 20_000, triggers: ['exit'] });
      const cores = process.getBuiltinModule('os').availableParallelism();
      for (let count = 0; count < Math.min(cores, 8); count++)
        shutdown.register('./both.js', { isolate: 'process', export: 'wait' });
      shutdown.register('./both.js', { isolate: 'process', phase: 2, reserve: 1000 });
      process.on('SIGTERM', () => process.exit());
      return shutdown;
    },
    {
      files: {
        'both.js': `export const wait = () => new Promise((resolve) => setTimeout(resolve, 1000));
          export default () => console.log(process.uptime() > 1);`,
      },
    },
  );
  t.deepEqual([code, lines], [0, ['true']]);
});
