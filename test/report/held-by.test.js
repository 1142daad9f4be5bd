import { runScript, shutDown } from '../helpers/app.js';
import test from '../helpers/test.js';

async function holdAll({ createShutdown, handlers, never, log, args }) {
  const once = (emitter, name) => new Promise((resolve) => emitter.once(name, resolve));
  const net = process.getBuiltinModule('net');
  const shutdown = createShutdown(args.options);
  const server = net.createServer();
  await once(server.listen(0, '127.0.0.1'), 'listening');
  const { port } = server.address();
  for (let count = 0; count < (args.connections ?? 1); count++)
    await Promise.all([
      once(server, 'connection'),
      once(net.connect(port, '127.0.0.1'), 'connect'),
    ]);
  const { pid } = process.getBuiltinModule('child_process').spawn('sleep', ['20']);
  setTimeout(() => {}, 1e6);
  log(port, pid);
  shutdown.register(handlers, { export: 'append', isolate: 'process' });
  if (args.fault === 'a function') shutdown.register(never, { timeout: 100 });
  if (args.fault === 'the application') process.on('SIGTERM', () => {});
  if (args.fault === 'a listener') process.on('SIGTERM', never);
  if (args.fault === 'a throw') shutdown.register(() => JSON.parse('{'));
  if (args.isBlind) delete process._getActiveHandles;
  return shutdown;
}

for (const [fault, options, isPrinted] of [
  ['a function', {}, true],
  ['the application', { afterApp: true, timeout: 1000 }, true],
  ['a listener', { timeout: 1000 }, true],
  ['nothing', { reporter: 'text' }, true],
  ['a throw', {}, false],
]) {
  test(`heldBy names all that is open, and nothing of ours, after ${fault}`, async (t) => {
    const { report, stderr, lines } = await shutDown(t, holdAll, { args: { fault, options } });
    const [port, pid] = lines[0].split(' ');
    t.deepEqual(report.heldBy.map((text) => text.replace(/(from .*:)\d+/, '$1')).toSorted(), [
      '2 timers',
      'a connection from 127.0.0.1:',
      `a connection to 127.0.0.1:${port}`,
      `a server on 127.0.0.1:${port}`,
      `child ${pid} (sleep)`,
    ]);
    t.is(stderr.includes(`held by ${report.heldBy.join(', ')}\n`), isPrinted);
  });
}

test('after ten, heldBy only counts', async (t) => {
  const { heldBy } = (await shutDown(t, holdAll, { args: { connections: 20 } })).report;
  t.deepEqual([heldBy.length, heldBy[2], heldBy[10]], [11, '2 timers', '33 more']);
});

test('on a Node that does not give its handles, heldBy has their kinds', async (t) => {
  const { heldBy } = (await shutDown(t, holdAll, { args: { isBlind: true } })).report;
  t.deepEqual(heldBy, ['1 server', '2 connections', '2 timers']);
});

for (const ending of ['by itself', 'by process.exit()']) {
  test(`heldBy is absent from a script that ends ${ending} with nothing open`, async (t) => {
    const { report } = await runScript(
      t,
      async ({ createShutdown, handlers, log, args }) => {
        const shutdown = createShutdown({ triggers: ['beforeExit', 'exit'] });
        for (const isolate of ['thread', 'process'])
          shutdown.register(handlers, { isolate, data: 'a' });
        log(await shutdown.ready());
        if (args !== 'by itself') process.exit();
      },
      { args: ending },
    );
    t.like(report, { status: 'ok', heldBy: undefined });
  });
}
