import { setTimeout as sleep } from 'node:timers/promises';
import { runScript, shutDown, startService, statuses } from '../helpers/app.js';
import test from '../helpers/test.js';

function logReason({ createShutdown, log, args }) {
  const shutdown = createShutdown(args);
  shutdown.register(({ reason }) => log(JSON.stringify(reason)));
  return shutdown;
}

for (const signal of ['SIGINT', 'SIGTERM', 'SIGHUP', 'SIGQUIT', 'SIGUSR2']) {
  test(`${signal} runs the cleanup and exits 0 in silence`, async (t) => {
    const lines = [JSON.stringify({ type: 'signal', signal })];
    t.like(await shutDown(t, logReason, { signal }), { code: 0, stderr: '', lines });
  });
}

test('a signal outside `triggers` keeps its default effect', async (t) => {
  t.like(await shutDown(t, logReason, { args: { triggers: ['SIGINT'] } }), {
    signal: 'SIGTERM',
    lines: [],
    stdout: 'ready\n',
  });
});

test('importing does nothing, `[]` attaches nothing, and dispose removes everything', async (t) => {
  const { lines, code } = await runScript(t, async ({ createShutdown, handlers, log }) => {
    log(process.listenerCount('SIGTERM'));
    const count = () =>
      process.eventNames().reduce((sum, name) => sum + process.listenerCount(name), 0);
    let threads = 0;
    process.on('worker', (worker) => worker.on('exit', () => threads--) && threads++);
    const before = count();
    const silent = createShutdown({ triggers: [] });
    log(count() - before);
    const shutdown = createShutdown();
    shutdown.register(handlers, { data: 'never', on: ['SIGWINCH'] });
    await shutdown.ready();
    log(threads);
    await Promise.all([shutdown.dispose(), silent.dispose()]);
    log(count() - before, threads);
  });
  t.deepEqual([lines, code], [['0', '0', '3', '0 0'], 0]);
});

test('the default leaves SIGUSR2 to an existing listener', async (t) => {
  const app = await startService(t, ({ createShutdown, log }) => {
    process.on('SIGUSR2', () => log('theirs'));
    return createShutdown();
  });
  void app.kill('SIGUSR2');
  await app.waitFor('theirs');
  t.is((await app.kill()).report.reason.signal, 'SIGTERM');
});

test('the listener goes ahead of existing ones, and aborts `signal` synchronously', async (t) => {
  const { lines } = await shutDown(t, ({ createShutdown, log }) => {
    process.on('SIGTERM', () => log(signal.aborted));
    const { signal } = createShutdown();
    log(signal.aborted);
  });
  t.deepEqual(lines, ['false', 'true']);
});

for (const kind of ['throw', 'reject']) {
  test(`an unhandled ${kind} is printed, runs the cleanup and exits 1`, async (t) => {
    const { code, stderr, lines, report } = await runScript(
      t,
      ({ createShutdown, handlers, args }) => {
        createShutdown({ reporter: false }).register(handlers, { export: 'describeContext' });
        const error = Object.assign(new Error('boom'), { code: 'E_BOOM' });
        setTimeout(() => {
          if (args === 'throw') throw error;
          void Promise.reject(error);
        });
      },
      { args: kind },
    );
    t.is(code, 1);
    t.regex(stderr, /Error: boom\n {4}at /);
    t.deepEqual(JSON.parse(lines[0]).crash, [true, 'E_BOOM']);
    t.like(report.reason, { type: 'crash', error: { message: 'boom' } });
  });
}

test('a crash during the run is printed, and the rest still runs', async (t) => {
  const result = await shutDown(t, ({ createShutdown, sleep, log }) => {
    const shutdown = createShutdown();
    shutdown.register(() => setImmediate(() => JSON.parse('{')) && sleep(50));
    shutdown.register(() => log('after'), { phase: 2 });
  });
  t.like(result, { code: 1, lines: ['after'], report: { reason: { type: 'signal' } } });
  t.regex(result.stderr, /SyntaxError/);
});

for (const exitCode of [0, 7]) {
  test(`a script that ends by itself runs its cleanup and keeps code ${exitCode}`, async (t) => {
    const result = await runScript(
      t,
      async ({ createShutdown, handlers, args }) => {
        const shutdown = createShutdown();
        shutdown.register(handlers, { data: 'thread' });
        shutdown.register(handlers, { data: 'process', phase: 2, isolate: 'process' });
        shutdown.register(() => setInterval(() => {}, 1000), { phase: 3 });
        await shutdown.ready();
        process.exitCode = args;
      },
      { args: exitCode },
    );
    t.like(result, {
      code: exitCode,
      lines: ['thread', 'process'],
      report: { reason: { type: 'event', event: 'beforeExit' } },
    });
  });
}

test('an unsettled top-level await still exits 13', async (t) => {
  const result = await runScript(t, ({ createShutdown, log, never }) => {
    createShutdown().register(() => log('ran'));
    return never();
  });
  t.like(result, { code: 13, lines: ['ran'] });
});

test('it exits 13 even if a timer falls due in the last turn of the event loop', async (t) => {
  const { code } = await runScript(t, ({ createShutdown, block, never }) => {
    // From just before the way out is chosen, each timer is overdue as soon as it is set.
    createShutdown().on('end', () => {
      setImmediate(() => {
        const timers = process.getBuiltinModule('timers');
        for (const name of ['setTimeout', 'setInterval']) {
          const start = timers[name];
          timers[name] = (...args) => [start(...args), block(5)][0];
        }
      });
    });
    return never();
  });
  t.is(code, 13);
});

test('a script that ends by itself exits although its handler left a timer', async (t) => {
  const { code } = await runScript(t, ({ createShutdown }) => {
    createShutdown().register(() => void setInterval(() => {}, 1e6));
  });
  t.is(code, 0);
});

test('`on` listens for its own triggers, and runs for no other', async (t) => {
  const result = await runScript(t, ({ createShutdown }) => {
    const shutdown = createShutdown();
    shutdown.register(() => {}, { name: 'custom', on: ['app:stop'] });
    shutdown.register(() => {}, { name: 'signal', on: ['SIGINT'] });
    shutdown.register(() => {}, { name: 'always' });
    process.emit('app:stop');
  });
  t.deepEqual(statuses(result), { custom: 'ok', signal: 'skipped', always: 'ok' });
  t.like(result, { code: 0, report: { reason: { type: 'event', event: 'app:stop' } } });
});

test('a non-terminating handler runs on each delivery, even after it was terminated', async (t) => {
  const app = await startService(t, ({ createShutdown, handlers, log }) => {
    const shutdown = createShutdown();
    const options = {
      on: ['SIGHUP'],
      terminate: false,
      export: 'logThenSpin',
      data: 1,
      timeout: 200,
    };
    const unregister = shutdown.register(handlers, options);
    let count = 0;
    shutdown.on('handlerEnd', () => {
      if (++count === 2) unregister();
      log('ended', count, shutdown.signal.aborted);
    });
    return shutdown;
  });
  for (const count of [1, 2]) {
    void app.kill('SIGHUP');
    await app.waitFor(`ended ${count}`);
  }
  const { lines, code, stderr, report } = await app.kill('SIGHUP');
  t.deepEqual([lines, code], [['line 0', 'ended 1 false', 'line 0', 'ended 2 false'], 0]);
  t.regex(stderr, /non-terminating.*\n.*timeout/);
  t.is(report.reason.signal, 'SIGHUP');
});

function slow({ createShutdown, log, sleep, args }) {
  const shutdown = createShutdown({ timeout: Infinity });
  shutdown.register(() => log('begun') ?? sleep(args), { name: 'slow' });
  shutdown.register(() => {}, { name: 'later', phase: 2 });
  return shutdown;
}

test('a doubled SIGINT and a later SIGTERM are ignored', async (t) => {
  const app = await startService(t, slow, { args: 1200 });
  void app.kill('SIGINT');
  await app.waitFor('begun');
  void app.kill('SIGINT');
  await sleep(600);
  t.like(await app.kill(), {
    code: 0,
    stdout: 'ready\nbegun\n',
    report: { reason: { signal: 'SIGINT' } },
  });
});

test('a SIGINT 500 ms into the run forces the exit', async (t) => {
  const app = await startService(t, slow, { args: 60_000 });
  void app.kill();
  await app.waitFor('begun');
  await sleep(550);
  const result = await app.kill('SIGINT');
  t.like(result, { code: 130, report: { status: 'forced', exitCode: 130 } });
  t.deepEqual(statuses(result), { slow: 'failed', later: 'skipped' });
});

test('reraise dies by the signal after a clean run only', async (t) => {
  const program = ({ createShutdown, log, args }) => {
    process.on('SIGTERM', () => log('listener'));
    process.on('exit', () => log('exit'));
    createShutdown({ reraise: true }).register(() => JSON.parse(args));
  };
  t.like(await shutDown(t, program, { args: '1' }), {
    signal: 'SIGTERM',
    stdout: 'ready\nlistener\nexit\n',
  });
  t.like(await shutDown(t, program, { args: '{' }), { code: 1 });
});
