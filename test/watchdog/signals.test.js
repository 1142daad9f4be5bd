// A signal that comes while the main thread is busy.
import { setTimeout as sleep } from 'node:timers/promises';
import { PERMISSIONS, runScript, startService, statuses } from '../helpers/app.js';
import test, { timed } from '../helpers/test.js';

/** `args.work` is what the main thread does from the moment that it is ready. */
async function busy({ createShutdown, handlers, block, sleep: nap, log, args }) {
  const { work, isolate, ...options } = args;
  const shutdown = createShutdown({ ...options, timeout: Number(options.timeout ?? 9000) });
  const untilSignal = () => {
    while (!shutdown.signal.aborted);
  };
  const works = {
    spins: () => block(),
    'comes back': () => [setInterval(() => {}, 1e6), untilSignal(), block(1300)],
    ends: () => [untilSignal(), block(100)],
    exits: () => [untilSignal(), process.exit(0)],
    'calls exit()': () => [untilSignal(), shutdown.exit()],
  };
  shutdown.register(({ reason }) => log('function', reason.signal), { name: 'sync' });
  if (work !== 'exits') shutdown.register(() => nap(5), { name: 'async' });
  const data = () => process.env.LATE;
  shutdown.register(handlers, { name: 'flush', phase: 2, reserve: 800, isolate, data });
  await shutdown.ready();
  setTimeout(function crunch() {
    process.env.LATE = 'saved';
    log('ready');
    works[work]();
  });
}

const start = (t, args, options) => startService(t, busy, { args, isService: false, ...options });
const run = async (t, args, signal) => (await start(t, args)).kill(signal);
const SAVED = ['function SIGTERM', 'saved'];

for (const isolate of ['thread', 'process']) {
  timed(
    `${isolate}: a main thread that spins is rescued, and its synchronous functions run`,
    async (t) => {
      const result = await run(t, { work: 'spins', timeout: 3000, isolate });
      t.like(result, { code: 124, lines: SAVED, report: { reason: { signal: 'SIGTERM' } } });
      t.deepEqual(statuses(result), { sync: 'ok', async: 'failed', flush: 'ok' });
      t.regex(result.report.stuckAt, /at .*crunch/);
      t.notRegex(result.stderr, /debugger/);
      t.true(result.report.heardAfter > 1000 && result.ms < 3500);
    },
  );
}

test('one that comes back gets an ordinary run, timed from the signal, and one line', async (t) => {
  const result = await run(t, { work: 'comes back' });
  t.like(result, { code: 0, lines: SAVED });
  t.regex(
    result.stderr,
    /^lastrites: SIGTERM is waiting .* at block \(kit\.js.* [\d.]+ s left\.\n$/,
  );
  t.true(result.report.heardAfter >= 1300 && result.rows.sync.start >= result.report.heardAfter);
});

for (const work of ['ends', 'exits', 'calls exit()']) {
  test(`a Ctrl+C is not forgotten by a program that then ${work}`, async (t) => {
    const result = await run(t, { work, reraise: true, triggers: ['SIGINT'] }, 'SIGINT');
    t.like(result, { signal: 'SIGINT', lines: ['function SIGINT', 'saved'], stderr: '' });
  });
}

test('a Ctrl+C that is heard late, and twice, forces nothing', async (t) => {
  const app = await start(t, { work: 'comes back' });
  void app.kill('SIGINT');
  await sleep(20);
  t.like(await app.kill('SIGINT'), { code: 0, report: { status: 'ok' } });
});

test('a second Ctrl+C ends the wait, and the cleanup runs', async (t) => {
  const app = await start(t, { work: 'spins', timeout: 'Infinity' });
  void app.kill('SIGINT');
  await app.waitFor(/It has no time limit. Press Ctrl\+C again/);
  t.like(await app.kill('SIGINT'), { code: 124, lines: ['function SIGINT', 'saved'] });
});

for (const how of [
  'a spinning function',
  'a module inside process.exit()',
  'a module in a rescue',
]) {
  timed(`a further Ctrl+C forces the exit under ${how}`, async (t) => {
    const app = await startService(
      t,
      ({ createShutdown, handlers, block, log, args }) => {
        const shutdown = createShutdown({ timeout: 25_000 });
        if (args.includes('exit')) process.on('SIGINT', () => process.exit());
        else shutdown.register(() => block(args.includes('function') ? log('begun') : Infinity));
        shutdown.register(handlers, {
          export: 'nap',
          data: 60_000,
          phase: 2,
          reserve: 24_000 * +args.includes('rescue'),
        });
        return shutdown;
      },
      { args: how },
    );
    void app.kill('SIGINT');
    await app.waitFor(/beg[iu]n/);
    await sleep(600);
    const result = await app.kill('SIGINT');
    t.like(result, { code: 130, report: { status: 'forced' } });
    t.true(result.ms < 5000);
  });
}

for (const path of ['a rescue', 'process.exit()']) {
  timed(`a further Ctrl+C under a function that spins in ${path} exits 130`, async (t) => {
    const app = await startService(
      t,
      ({ createShutdown, block, log, args }) => {
        const shutdown = createShutdown({ timeout: 25_000 });
        if (args === 'a rescue') shutdown.register(() => block());
        else process.on('SIGINT', () => process.exit());
        shutdown.register(() => {}, { phase: 2 });
        shutdown.register(() => block(log('begun')), { phase: 2, reserve: 24_000 });
        return shutdown;
      },
      { args: path },
    );
    void app.kill('SIGINT');
    await app.waitFor(/begun/);
    await sleep(600);
    const result = await app.kill('SIGINT');
    t.like(result, { code: 130, report: { status: 'forced', exitCode: 130 } });
    t.notRegex(result.stderr, /the rescue failed/);
  });
}

test('after a function has run in a rescue, a further Ctrl+C is still heard', async (t) => {
  const app = await startService(t, async ({ createShutdown, handlers, block, log }) => {
    const shutdown = createShutdown({ timeout: 25_000 });
    shutdown.register(() => {});
    shutdown.register(handlers, { export: 'nap', data: 60_000, phase: 2, reserve: 24_000 });
    await shutdown.ready();
    block(log('ready'));
  });
  void app.kill('SIGINT');
  await app.waitFor(/begin/);
  await sleep(600);
  t.like(await app.kill('SIGINT'), { code: 130, report: { reason: { signal: 'SIGINT' } } });
});

for (const target of ['itself', 'its group']) {
  test(`a second Ctrl+C that a prompt sends to ${target} forces the exit`, async (t) => {
    const result = await runScript(
      t,
      async ({ createShutdown, sleep: nap, never, args }) => {
        const shutdown = createShutdown();
        shutdown.register(never);
        await shutdown.ready();
        for (;;) await nap(700, process.kill(args === 'itself' ? process.pid : 0, 'SIGINT'));
      },
      { args: target },
    );
    t.like(result, { code: 130, report: { status: 'forced' } });
  });
}

for (const way of ['our exit', 'process.exit()']) {
  timed(`${way} beside a look of the watchdog's prints nothing about a debugger`, async (t) => {
    const result = await runScript(
      t,
      async ({ createShutdown, args }) => {
        const shutdown = createShutdown({ timeout: 500 });
        const { cells } = globalThis[Symbol.for('lastrites.commons')];
        if (args === 'process.exit()')
          process.on('SIGTERM', () =>
            process.nextTick(() => shutdown.on('end', () => process.exit())),
          );
        // It holds the main thread until the watchdog has opened its session, just ahead of a takeover.
        shutdown.on('end', () => {
          while (Atomics.load(cells, 5) === 0);
        });
        await shutdown.ready();
        setInterval(() => {}, 1e6);
        process.kill(process.pid);
      },
      { args: way },
    );
    t.notRegex(result.stderr, /debugger/);
  });
}

timed(
  'a rescue outlives a function that spins, and the stuck code does not run again',
  async (t) => {
    const app = await startService(t, ({ createShutdown, handlers, block, log }) => {
      const shutdown = createShutdown({ timeout: 5000 });
      let turns = 0;
      let seen;
      shutdown.register(() => {
        for (;;) turns++;
      });
      shutdown.register(() => block(), { name: 'second', phase: 2, timeout: 50, reserve: 2000 });
      shutdown.register(() => (seen = turns), { phase: 3 });
      shutdown.register(handlers, { export: 'logThenSpin', data: 0, phase: 4, timeout: 400 });
      shutdown.register(() => log('moved', turns - seen), { phase: 5 });
      return shutdown;
    });
    const result = await app.kill();
    t.like(result, { code: 124, lines: ['moved 0'], rows: { second: { status: 'timeout' } } });
    t.regex(result.rows.handlers.stuckAt, /logThenSpin/);
  },
);

timed('two instances both flush, whichever has the shorter deadline', async (t) => {
  const result = await runScript(t, async ({ createShutdown, handlers, block }) => {
    for (const timeout of [1500, 3000]) {
      const shutdown = createShutdown({ timeout });
      shutdown.register(handlers, { reserve: 700, data: () => timeout });
      await shutdown.ready();
    }
    process.kill(process.pid);
    block();
  });
  t.like(result, { code: 124, lines: ['1500', '3000'] });
});

for (const how of ['removeAllListeners', 'dispose', 'unregister']) {
  test(`after ${how}, the signal is fatal at once, as without us`, async (t) => {
    const result = await runScript(
      t,
      async ({ createShutdown, log, args }) => {
        const shutdown = createShutdown(args === 'unregister' ? { triggers: [] } : {});
        const unregister = shutdown.register(() => log('ran'), { on: 'SIGTERM' });
        await shutdown.ready();
        if (args === 'unregister') unregister();
        else if (args === 'dispose') void shutdown.dispose();
        else process.removeAllListeners('SIGTERM');
        process.kill(process.pid);
        log('survived');
      },
      { args: how },
    );
    t.like(result, { signal: 'SIGTERM', lines: [] });
  });
}

test('the signal of a non-terminating handler starts no rescue', async (t) => {
  const result = await runScript(t, async ({ createShutdown, block, sleep: nap, log }) => {
    const shutdown = createShutdown({ timeout: 200 });
    shutdown.register(() => log('reloaded'), { on: 'SIGHUP', terminate: false });
    await shutdown.ready();
    process.kill(process.pid, 'SIGHUP');
    block(900);
    log(await nap(50, shutdown.signal.aborted));
  });
  t.like(result, { code: 0, lines: ['reloaded', 'false'] });
});

for (const [title, args, flags] of [
  ['with warm: false', { warm: false }],
  ['under the permission model', {}, PERMISSIONS],
]) {
  test(`${title} the signal waits for the main thread`, async (t) => {
    const result = await runScript(
      t,
      async ({ createShutdown, block, sleep: nap, args: options }) => {
        await createShutdown({ timeout: 300, ...options }).ready();
        process.kill(process.pid);
        block(1000);
        await nap(5000);
      },
      { args, flags },
    );
    t.like(result, { code: 0, report: { reason: { type: 'signal' }, heardAfter: undefined } });
  });
}

test('on a Node that lacks the means, the signal waits for the main thread', async (t) => {
  const result = await runScript(t, async ({ createShutdown, block, sleep: nap }) => {
    const threads = process.getBuiltinModule('worker_threads');
    const { Worker } = threads;
    threads.Worker = function (source, options) {
      return new Worker(source.replace('internal/process/signal', 'internal/gone'), options);
    };
    await createShutdown({ timeout: 300 }).ready();
    process.kill(process.pid);
    block(1000);
    await nap(5000);
  });
  t.like(result, { code: 0, stderr: '', report: { reason: { type: 'signal' } } });
});

for (const isolate of ['thread', 'process']) {
  test(`${isolate}: a handler in a rescue cannot reach Node's internals`, async (t) => {
    const module = `module.exports = () => {
      try { console.log(typeof require('internal/process/signal')); } catch { console.log('closed', process.execArgv.length); }
    };`;
    const result = await runScript(
      t,
      async ({ createShutdown, block, args }) => {
        const shutdown = createShutdown({ timeout: 1500 });
        shutdown.register('./h.cjs', { isolate: args, reserve: 800 });
        await shutdown.ready();
        process.kill(process.pid);
        block();
      },
      { args: isolate, files: { 'h.cjs': module } },
    );
    t.deepEqual(result.lines, ['closed 0']);
  });
}

test('with two instances, reraise does not wait for the watchdog that has stopped', async (t) => {
  const app = await startService(t, async ({ createShutdown, block }) => {
    const instances = [createShutdown({ reraise: true }), createShutdown({ reraise: true })];
    await Promise.all(instances.map(({ ready }) => ready()));
    const { wait } = Atomics;
    // The wait for a watchdog to let go of the signal is the only long one.
    Atomics.wait = (...args) => {
      const result = wait(...args);
      return result === 'timed-out' && args[3] >= 500 ? block(1e4) : result;
    };
  });
  const { signal, ms } = await app.kill();
  t.deepEqual([signal, ms < 10_000], ['SIGTERM', true]);
});

test('an abort listener that is added just after a signal has arrived is called', async (t) => {
  const result = await runScript(t, async ({ createShutdown, block, sleep: nap, log }) => {
    const shutdown = createShutdown();
    await shutdown.ready();
    log(shutdown.signal.aborted);
    process.kill(process.pid);
    block(300);
    shutdown.signal.addEventListener('abort', () => log('called'));
    await nap(5000);
  });
  t.like(result, { code: 0, lines: ['false', 'called'] });
});

test('a signal whose listener is removed before it is taken up starts nothing', async (t) => {
  const result = await runScript(t, async ({ createShutdown, block, log }) => {
    const shutdown = createShutdown({ timeout: 300, triggers: ['SIGTERM'] });
    shutdown.register(() => log('ran'));
    await shutdown.ready();
    process.kill(process.pid);
    while (!shutdown.signal.aborted);
    process.removeAllListeners('SIGTERM');
    block(1000);
    log('alive');
  });
  t.like(result, { code: 0, lines: ['alive'] });
});
