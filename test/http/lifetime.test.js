// A server that does not simply listen once and close once.
import { runScript } from '../helpers/app.js';
import test from '../helpers/test.js';

/** `program` is given the kit, `drain`, a `shutdown`, and a `server` that it can make `listen`. */
function run(t, program, options) {
  const source = `async (kit) => {
    const { once } = await import('node:events');
    const http = await import(kit.args?.kind ?? 'node:http');
    const server = http.createServer();
    const listen = () => once(server.listen(0, '127.0.0.1'), 'listening').then(() => server.address().port);
    const shutdown = kit.createShutdown({ timeout: 5000 });
    await (${program})({ ...kit, ...(await import('lastrites/http')), once, http, server, listen, shutdown });
  }`;
  return runScript(t, source, options);
}

test('a server that starts to listen while the process is ending stays closed', async (t) => {
  const result = await run(t, ({ drain, shutdown, server, listen, sleep, log }) => {
    shutdown.register(drain(server));
    shutdown.register(
      async () =>
        log((await listen()) > 0, await sleep(20, server).then(({ listening }) => listening)),
      { phase: 2 },
    );
  });
  t.like(result, { code: 0, lines: ['true false'] });
});

test('there is no delay for a server that never listened', async (t) => {
  const result = await run(t, ({ drain, shutdown, server }) =>
    shutdown.register(drain(server, { delay: 60_000 })),
  );
  t.is(result.code, 0);
});

test('a server that listens again serves as before, and can be drained again', async (t) => {
  const result = await run(t, async ({ drain, server, listen, log }) => {
    const close = drain(server.on('request', (request, response) => response.end()));
    for (let round = 0; round < 2; round++) {
      const { headers } = await fetch(`http://127.0.0.1:${await listen()}`);
      await close();
      log(headers.get('connection'), server.listening);
    }
  });
  t.like(result, { code: 0, lines: ['keep-alive false', 'keep-alive false'] });
});

test('a socket that was sent to a child is let go, even while the child keeps it', async (t) => {
  const result = await run(
    t,
    async ({ drain, shutdown, server, listen, once, sleep, log }) => {
      const child = process.getBuiltinModule('child_process').fork('child.cjs');
      shutdown.register(drain(server));
      let sent;
      server.on('upgrade', (request, socket) =>
        child.send('ws', (sent = new WeakRef(socket)).deref()),
      );
      const client = process.getBuiltinModule('net').connect(await listen(), '127.0.0.1');
      client.write('GET / HTTP/1.1\r\nHost: a\r\nConnection: upgrade\r\nUpgrade: x\r\n\r\n');
      await once(client, 'data');
      for (let tries = 0; tries < 100 && sent.deref(); tries++)
        await sleep(100).then(() => globalThis.gc());
      log(sent.deref() ? 'kept' : 'collected');
      await shutdown.exit();
    },
    {
      flags: ['--expose-gc'],
      files: {
        'child.cjs':
          "process.on('message', (_, socket) => socket.write('hi')).on('disconnect', process.exit)",
      },
    },
  );
  t.like(result, { code: 0, lines: ['collected'] });
});

test('an HTTP/2 event stream is ended whatever the case of its header', async (t) => {
  const result = await run(
    t,
    async ({ drain, shutdown, http, server, listen, once }) => {
      shutdown.register(drain(server, { streamTimeout: 50 }));
      server.on(
        'stream',
        (stream) =>
          stream.respond({ 'Content-Type': 'text/event-stream' }) ?? stream.write(':\n\n'),
      );
      await once(http.connect(`http://127.0.0.1:${await listen()}`).request(), 'data');
      await shutdown.exit();
    },
    { args: { kind: 'node:http2' } },
  );
  t.is(result.code, 0);
});
