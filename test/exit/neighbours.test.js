import { once } from 'node:events';
import { cpSync } from 'node:fs';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { WebSocket } from 'ws';
import { createProject, ROOT, runScript, shutDown, startService } from '../helpers/app.js';
import test, { timed } from '../helpers/test.js';

function copyPackage(t) {
  const copy = createProject(t);
  cpSync(join(ROOT, 'dist'), join(copy, 'dist'), { recursive: true });
  return join(copy, 'dist/index.js');
}

for (const second of ['instance', 'copy of the package']) {
  test(`with a second ${second}, the process ends when both have, with the graver code`, async (t) => {
    const result = await shutDown(
      t,
      async ({ createShutdown, sleep, log, args }) => {
        createShutdown().register(() => log('quick') ?? JSON.parse('{'));
        (await import(args)).createShutdown().register(() => sleep(300).then(() => log('slow')));
      },
      { args: second === 'instance' ? 'lastrites' : copyPackage(t), signal: 'SIGUSR2' },
    );
    t.like(result, { code: 1, stdout: 'ready\nquick\nslow\n' });
  });
}

test('exit() on one instance runs the cleanup of the other', async (t) => {
  const result = await runScript(t, ({ createShutdown, sleep, log }) => {
    createShutdown().register(() => sleep(100).then(() => log('other')));
    return createShutdown().exit(5);
  });
  t.like(result, { code: 5, lines: ['other'] });
});

timed('a function that spins in one instance costs neither instance its modules', async (t) => {
  const result = await shutDown(t, ({ createShutdown, handlers, block, sleep }) => {
    const [short, long] = [1500, 3000].map((timeout) => createShutdown({ timeout }));
    short.register(() => sleep(20).then(block));
    long.register(() => sleep(100));
    short.register(handlers, { phase: 2, reserve: 700, data: () => 'short' });
    long.register(handlers, { phase: 2, reserve: 700, data: () => 'long' });
  });
  t.deepEqual([result.code, result.lines], [124, ['short', 'long']]);
});

async function attachDebugger(t, app) {
  const [url] = await app.waitFor(/ws:\/\/\S+(?=\n)/);
  const socket = new WebSocket(url).on('error', () => {});
  t.teardown(() => socket.terminate());
  await once(socket, 'open');
  let id = 0;
  const next = (test) =>
    new Promise((resolve) =>
      socket.on('message', (message) => test(JSON.parse(message)) && resolve()),
    );
  const send = (method) => {
    const mine = ++id;
    socket.send(JSON.stringify({ id: mine, method }));
    return next((message) => message.id === mine);
  };
  await send('Debugger.enable');
  return { send, paused: () => next(({ method }) => method === 'Debugger.paused') };
}

const flags = ['--inspect=127.0.0.1:0'];

for (const [fault, code] of [
  ['none', 0],
  ['module', 124],
  ['function', 124],
]) {
  timed(`it exits with a debugger attached (fault: ${fault})`, async (t) => {
    const app = await startService(
      t,
      ({ createShutdown, faults, block, args }) => {
        const shutdown = createShutdown({ timeout: 700 });
        if (args === 'module') shutdown.register(faults, { export: 'spins' });
        if (args === 'function') shutdown.register(() => block());
        return shutdown;
      },
      { flags, args: fault },
    );
    await attachDebugger(t, app);
    t.like(await app.kill(), { code });
  });
}

test('a pause at a breakpoint is no stall', async (t) => {
  const app = await startService(
    t,
    ({ createShutdown, log }) => {
      process.on('SIGWINCH', () => {
        // oxlint-disable-next-line no-debugger
        debugger;
        log('resumed');
      });
      return createShutdown({ stallTimeout: 500 });
    },
    { flags },
  );
  const client = await attachDebugger(t, app);
  const paused = client.paused();
  void app.kill('SIGWINCH');
  await paused;
  await sleep(2000);
  await client.send('Debugger.resume');
  await app.waitFor('resumed');
  t.like(await app.kill(), { code: 0, report: { reason: { type: 'signal' } } });
});

timed('lastrites/adeiu exits with a debugger attached too', async (t) => {
  const app = await startService(
    t,
    async () => void (await import('lastrites/adeiu')).default(() => {}),
    { flags },
  );
  await attachDebugger(t, app);
  t.like(await app.kill(), { code: 0 });
});

test('a signal that comes during a pause at a breakpoint waits for the end of the pause', async (t) => {
  const app = await startService(
    t,
    ({ createShutdown, sleep: nap }) => {
      process.on('SIGWINCH', () => {
        // oxlint-disable-next-line no-debugger
        debugger;
      });
      const shutdown = createShutdown({ timeout: 1500 });
      shutdown.register(() => nap(100));
      return shutdown;
    },
    { flags },
  );
  const client = await attachDebugger(t, app);
  const paused = client.paused();
  void app.kill('SIGWINCH');
  await paused;
  const done = app.kill();
  await sleep(2500);
  await client.send('Debugger.resume');
  t.like(await done, { code: 0, report: { status: 'ok' } });
});
