import { runScript, shutDown, startService } from '../helpers/app.js';
import test from '../helpers/test.js';

/** An application whose listener takes 300 ms to change `state`, and then ends in the way `args.end`. */
function ownShutdown({ createShutdown, handlers, block, sleep, log, args }) {
  const { end, add = 'once', signal = 'SIGTERM', ms = 300, ...options } = args;
  const shutdown = createShutdown({ afterApp: true, reporter: 'text', ...options });
  const jobs = setInterval(() => {}, 1e6);
  let state = 'stale';
  const ends = {
    'process.exit()': () => process.exit(0),
    'a signal to itself': () => process.kill(process.pid, signal),
    'a signal with every listener removed': () =>
      process.removeAllListeners(signal).kill(process.pid, signal),
    'a signal to its group with every listener removed': () =>
      process.removeAllListeners(signal).kill(0, signal),
    'an empty event loop': () => clearInterval(jobs),
    'shutdown.exit()': shutdown.exit,
    'a crash': () => JSON.parse('{'),
    hangs() {},
    spins: () => block(),
  };
  process[add](signal, async () => {
    if (ms) await sleep(ms);
    state = 'fresh';
    await ends[end]();
  });
  if (args.end !== 'process.exit()' && args.end !== 'spins') shutdown.register(() => sleep(10));
  shutdown.register(handlers, { name: 'flush', phase: 2, reserve: 800, data: () => state });
  void shutdown.ready().then(() => log('ready'));
}

const run = (t, args) => shutDown(t, ownShutdown, { args, signal: args.signal, isService: false });

for (const end of [
  'process.exit()',
  'a signal to itself',
  'a signal with every listener removed',
  'a signal to its group with every listener removed',
  'an empty event loop',
  'shutdown.exit()',
  'a crash',
]) {
  test(`the handlers start once the application has ended by ${end}`, async (t) => {
    const { code, lines, report, stderr, ms } = await run(t, { end, timeout: 20_000 });
    t.deepEqual([lines, code, report.app.status], [['fresh'], Number(end === 'a crash'), 'ok']);
    t.true(report.app.duration >= 290 && ms < 10_000);
    t.regex(stderr, /the application's own shutdown took \d+ ms/);
  });
}

for (const end of ['process.exit()', 'a signal to itself']) {
  test(`a listener that was put first and ends at once by ${end} is seen to`, async (t) => {
    const result = await run(t, { end, add: 'prependOnceListener', ms: 0 });
    t.like(result, { code: 0, lines: ['fresh'], report: { app: { status: 'ok' } } });
  });
}

for (const end of ['hangs', 'spins']) {
  test(`if the application ${end}, the flush still runs, and the code is 124`, async (t) => {
    const result = await run(t, { end, timeout: 2500 });
    t.like(result, { code: 124, lines: ['fresh'], report: { app: { status: 'timeout' } } });
    t.true(result.rows.flush.start < 2500 - 800 && result.ms < 3000);
  });
}

for (const afterApp of [true, false]) {
  test(`the application's own SIGINT is no second Ctrl+C (afterApp: ${afterApp})`, async (t) => {
    const args = { end: 'a signal to itself', signal: 'SIGINT', ms: 700, afterApp };
    t.like(await run(t, args), { code: 0, rows: { flush: { status: 'ok' } } });
  });
}

test("a person's second Ctrl+C still forces the exit", async (t) => {
  const args = { end: 'hangs', signal: 'SIGINT' };
  const app = await startService(t, ownShutdown, { args, isService: false });
  const presses = setInterval(() => app.kill('SIGINT'), 600);
  t.teardown(() => clearInterval(presses));
  t.like(await app.done, { code: 130, report: { status: 'forced' } });
});

test('where nobody else listens, there is nothing to wait for', async (t) => {
  const result = await shutDown(t, ({ createShutdown }) => createShutdown({ afterApp: true }));
  t.like(result, { code: 0, report: { app: undefined } });
});

test('a signal that the application passes on to its other listener is not its end', async (t) => {
  const { lines } = await shutDown(
    t,
    ({ createShutdown, sleep, log }) => {
      createShutdown({ afterApp: true }).register(() => log('handler'));
      process.on('SIGINT', () => process.kill(process.pid, 'SIGTERM'));
      process.on('SIGTERM', () => sleep(200).then(() => process.exit(log('app'))));
    },
    { signal: 'SIGINT' },
  );
  t.deepEqual(lines, ['app', 'handler']);
});

test('a listener that raises the signal only if it is alone does so', async (t) => {
  const result = await shutDown(t, ({ createShutdown }) => {
    process.on('SIGTERM', function alone() {
      if (process.listenerCount('SIGTERM') === 1) process.off('SIGTERM', alone).kill(process.pid);
    });
    return createShutdown({ afterApp: true, timeout: 3000 });
  });
  t.like(result, { code: 0, report: { app: { status: 'ok' } } });
});

test("the application's `beforeExit` work goes first too", async (t) => {
  const { lines } = await runScript(t, ({ createShutdown, log }) => {
    const jobs = setInterval(() => {}, 1e6);
    const queue = ['a', 'b'];
    createShutdown({ afterApp: true }).register(() => log('handler'));
    process.on('SIGTERM', () => clearInterval(jobs));
    process.on('beforeExit', () => queue.length > 0 && setTimeout(() => log(queue.shift()), 50));
    process.kill(process.pid);
  });
  t.deepEqual(lines, ['a', 'b', 'handler']);
});

test('a crash that the application listens for does not end the wait for it', async (t) => {
  const result = await shutDown(t, ({ createShutdown, sleep, log }) => {
    createShutdown({ afterApp: true }).register(() => log('handler'));
    process.on('uncaughtException', () => log('heard'));
    process.on('SIGTERM', async () => {
      setTimeout(() => JSON.parse('{'));
      await sleep(300);
      process.exit(log('app'));
    });
  });
  t.like(result, { code: 1, lines: ['heard', 'app', 'handler'] });
});

for (const end of ['a signal to itself', 'process.exit()']) {
  test(`after ${end}, a main thread out of reach leaves a value in its last state`, async (t) => {
    const { lines } = await shutDown(
      t,
      ({ createShutdown, handlers, sleep, args }) => {
        const { execSync } = process.getBuiltinModule('child_process');
        const shutdown = createShutdown({ afterApp: true, timeout: 3000 });
        const data = ['stale'];
        shutdown.register(() => execSync('sleep 20', { stdio: 'ignore' }));
        shutdown.register(handlers, { phase: 2, reserve: 1500, data });
        process.once('SIGTERM', async () => {
          data[0] = await sleep(50, 'fresh');
          if (args === 'process.exit()') process.exit();
          process.kill(process.pid);
        });
        return shutdown;
      },
      { args: end },
    );
    t.deepEqual(lines, ['["fresh"]']);
  });
}

for (const end of ['process.exit()', 'a signal to itself', 'an empty event loop']) {
  test(`an application that overruns its share goes on until ${end}, and the code is 124`, async (t) => {
    const result = await shutDown(
      t,
      ({ createShutdown, handlers, sleep, log, args }) => {
        const shutdown = createShutdown({ afterApp: true, timeout: 9000 });
        const jobs = setInterval(() => {}, 1e6);
        shutdown.register(handlers, { reserve: 8200, data: 'flush' });
        process.once('SIGTERM', async () => {
          await new Promise((resolve) => shutdown.on('handlerEnd', resolve));
          log(await sleep(300, 'app'));
          if (args === 'process.exit()') process.exit(0);
          if (args === 'a signal to itself') process.kill(process.pid);
          else clearInterval(jobs);
        });
        void shutdown.ready().then(() => log('ready'));
      },
      { args: end, isService: false },
    );
    t.like(result, { code: 124, lines: ['flush', 'app'], report: { app: { status: 'timeout' } } });
    t.true(result.ms < 6000);
  });
}
