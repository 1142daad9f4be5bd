import { once } from 'node:events';
import http from 'node:http';
import http2 from 'node:http2';
import { connect } from 'node:net';
import { text } from 'node:stream/consumers';
import { setTimeout as sleep } from 'node:timers/promises';
import { describeRequest } from '../../src/http/headers.ts';
import { startService } from '../helpers/app.js';
import test from '../helpers/test.js';

async function service({
  createShutdown,
  sleep: wait,
  log,
  args: { kind = 'http', timeout, ...options },
}) {
  const { drain } = await import('lastrites/http');
  const shutdown = createShutdown();
  const closing = new Promise((resolve) => (options.onClose = () => resolve(log('closing'))));
  const later = () => closing.then(() => wait(150));
  const routes = {
    '/': (request, response) => request.resume().on('end', () => response.end()),
    '/slow': (request, response) => later().then(() => response.end('done') && log('ended')),
    '/started': (request, response) =>
      response.write('a', () => later().then(() => response.end())),
    '/never'() {},
    '/now': (request, response) => response.end(),
    '/early'(request, response) {
      let length = 0;
      request.on('data', (chunk) => (length += chunk.length)).on('end', () => log('read', length));
      void closing.then(() => response.writeHead(202).end());
    },
    '/refuse': (request, response) =>
      request.once('data', () => request.pause() && response.writeHead(413).end()),
    '/head': (request, response) =>
      later().then(() => response.writeHead(...JSON.parse(request.headers.args)).end()),
    '/feed': (request, response) =>
      response.writeHead(200, { 'content-type': 'text/event-stream' }).write(':\n\n'),
  };
  const server = process.getBuiltinModule(kind).createServer((request, response) => {
    if (request.url !== '/') log('got', request.url.slice(0, 6));
    routes[request.url.replace(/\?.*/, '')](request, response);
  });
  server.on('upgrade', (request, socket) =>
    socket.on('error', () => {}).write('HTTP/1.1 101 OK\r\n\r\n', () => log('upgraded')),
  );
  shutdown.register(drain(server, options), { timeout });
  shutdown.register(() => log('db closed'), { phase: 2 });
  await new Promise((resolve) => server.listen(0, '127.0.0.1', resolve));
  log('port', server.address().port);
  return shutdown;
}

async function start(t, args = {}) {
  const app = await startService(t, service, { args });
  const port = Number((await app.waitFor(/port (\d+)/))[1]);
  const request = (options) =>
    http.request({ host: '127.0.0.1', port, agent: createAgent(), ...options });
  const ask = async (options) => {
    const [response] = await once(request(options).end(), 'response');
    await text(response);
    return response;
  };
  const dial = async (bytes) => {
    const socket = connect({ host: '127.0.0.1', port, allowHalfOpen: true }).on('error', () => {});
    t.teardown(() => socket.destroy());
    await new Promise((resolve) => socket.write(bytes, 'latin1', resolve));
    return socket;
  };
  return { app, port, request, ask, dial };
}

const createAgent = () => new http.Agent({ keepAlive: true, maxSockets: 1 });
const head = (line, more = '') => `${line} HTTP/1.1\r\nHost: x\r\n${more}\r\n`;
const UPGRADE = head('GET /', 'Connection: Upgrade\r\nUpgrade: x\r\n');

for (const delay of [0, 200]) {
  test(`busy keep-alive clients are each told to close, and lose nothing (delay: ${delay})`, async (t) => {
    const { app, ask } = await start(t, { delay });
    const agents = Array.from({ length: 30 }, createAgent);
    await Promise.all(agents.map((agent) => ask({ agent })));
    const keepAsking = async (agent) => {
      while ((await ask({ agent, method: 'POST' })).headers.connection !== 'close');
    };
    const all = Promise.all(agents.map(keepAsking));
    const done = app.kill();
    await t.notThrowsAsync(all);
    t.is((await done).code, 0);
  });
}

test('a connection that was promised keep-alive gets its next answer; one long idle is closed at once', async (t) => {
  const { app, ask, dial } = await start(t);
  const idle = (await dial(head('GET /'))).resume();
  await sleep(700);
  const agent = createAgent();
  const [first, second] = [ask({ agent, path: '/started' }), ask({ agent })];
  await app.waitFor('got /start');
  void app.kill();
  t.is(await Promise.race([once(idle, 'end').then(() => 'idle'), first]), 'idle');
  t.like(await second, { statusCode: 200, headers: { connection: 'close' } });
});

test('each pipelined request is answered or not run', async (t) => {
  const { app, dial } = await start(t);
  const socket = await dial(head('GET /slow').repeat(2));
  const received = text(socket);
  await app.waitFor(/(got \/slow\n){2}/);
  void app.kill();
  await app.waitFor('closing');
  socket.write(head('GET /slow').repeat(3));
  const { stdout, code } = await app.done;
  t.is((await received).match(/done/g).length, stdout.match(/got/g).length);
  t.is(code, 0);
});

test('an upload that is answered early arrives whole, even after a pause', async (t) => {
  const { app, request } = await start(t);
  const upload = request({ method: 'POST', path: '/early' });
  upload.write('12345');
  await app.waitFor('got /early');
  void app.kill();
  await text((await once(upload, 'response'))[0]);
  await sleep(900);
  upload.end('67890');
  t.regex((await app.done).stdout, /read 10\ndb closed/);
});

for (const headers of [
  { 'Set-Cookie': ['a=1', 'b=2'], Connection: 'keep-alive' },
  ['set-cookie', 'a=1', 'set-cookie', 'b=2', 'connection', 'keep-alive'],
  [
    ['set-cookie', 'a=1'],
    ['set-cookie', 'b=2'],
  ],
]) {
  test(`writeHead takes ${JSON.stringify(headers)} during the drain`, async (t) => {
    const { app, ask } = await start(t);
    const answers = [
      [200, headers],
      [200, 'Fine', headers],
    ].map((args) => ask({ path: '/head', headers: { args: JSON.stringify(args) } }));
    await app.waitFor(/(got \/head\n){2}/);
    void app.kill();
    for (const answer of answers)
      t.like((await answer).headers, { 'set-cookie': ['a=1', 'b=2'], connection: 'close' });
  });
}

for (const kind of ['http', 'http2']) {
  for (const path of ['/slow', '/never']) {
    test(`${kind}: a route whose client has hung up is waited for, within a limit: ${path}`, async (t) => {
      const { app, port, dial } = await start(t, { kind });
      const client =
        kind === 'http'
          ? await dial(head(`GET ${path}`))
          : http2.connect(`http://127.0.0.1:${port}`);
      if (kind === 'http2') client.request({ ':path': path }).on('error', () => {});
      await app.waitFor('got');
      await once(client.destroy() ?? client, 'close');
      const { stdout, code, rows } = await app.kill();
      t.is(code, 0);
      if (path === '/slow') t.regex(stdout, /ended\ndb closed/);
      t.true(
        path === '/slow'
          ? rows.drain.duration < 1500
          : rows.drain.duration > 1000 && rows.drain.duration < 4000,
      );
    });
  }
}

test('responses that are never ended do not pile up', async (t) => {
  const app = await startService(
    t,
    async ({ sleep: wait, log }) => {
      const responses = [];
      const server = process.getBuiltinModule('http').createServer((request, response) => {
        responses.push(new WeakRef(response));
        request.socket.destroy();
      });
      (await import('lastrites/http')).drain(server.listen('socket'));
      for (let count = 0; count < 50; count++)
        await new Promise((resolve) =>
          process.getBuiltinModule('http').get({ socketPath: 'socket' }).on('error', resolve),
        );
      await wait(50);
      globalThis.gc();
      log('kept', responses.filter((response) => response.deref()).length);
    },
    { flags: ['--expose-gc'] },
  );
  t.true(Number((await app.waitFor(/kept (\d+)/))[1]) < 5);
});

for (const [title, bytes, kind] of [
  ['half a header', 'GET / HTTP/1.1\r\nHo'],
  ['a refused upload', head('POST /refuse', 'Content-Length: 9000000\r\n') + 'x'.repeat(1e5)],
  [
    'an HTTP/2 peer that ignores GOAWAY',
    'PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n\0\0\0\x04\0\0\0\0\0',
    'http2',
  ],
]) {
  test(`${title} is closed soon, and is no failure`, async (t) => {
    const { app, dial } = await start(t, { kind });
    await dial(bytes);
    const { code, rows } = await app.kill();
    t.true(code === 0 && rows.drain.duration < 2000);
  });
}

test('streamTimeout ends event streams and upgraded sockets, but no request', async (t) => {
  const { app, ask, dial } = await start(t, { streamTimeout: 20 });
  await dial(UPGRADE);
  const answers = Promise.all([ask({ path: '/feed' }), ask({ path: '/slow' })]);
  await Promise.all(['upgraded', 'got /feed', 'got /slow'].map((line) => app.waitFor(line)));
  t.is((await app.kill()).code, 0);
  t.true((await answers).every(({ complete }) => complete));
});

test('streamTimeout ends an event stream over HTTP/2', async (t) => {
  const { app, port } = await start(t, { kind: 'http2', streamTimeout: 20 });
  const body = text(http2.connect(`http://127.0.0.1:${port}`).request({ ':path': '/feed' }));
  await app.waitFor('got /feed');
  t.deepEqual([(await app.kill()).code, await body], [0, ':\n\n']);
});

test('a timeout says what was still open, escaped and without the query', async (t) => {
  const { app, dial } = await start(t, { timeout: 200 });
  await Promise.all([UPGRADE, UPGRADE, head('GET /feed?token=secret')].map(dial));
  await Promise.all([/upgraded.*upgraded/s, 'got /feed'].map((line) => app.waitFor(line)));
  const { rows, stderr } = await app.kill();
  t.regex(rows.drain.error.message, /; still open: 2 upgraded sockets, GET \/feed$/);
  t.is(describeRequest('GET', 'http://me:secret@x/\u009b'), 'GET http://x/\\u009b');
  t.regex(stderr, /timeout +drain .*2 upgraded sockets/);
});

test('an onClose that fails is a failure, after the requests have been answered', async (t) => {
  const { drain } = await import('lastrites/http');
  const server = http.createServer().listen(0, '127.0.0.1');
  const handler = drain(server, { onClose: () => JSON.parse('{') });
  await once(server, 'listening');
  const answer = fetch(`http://127.0.0.1:${server.address().port}`);
  const [, response] = await once(server, 'request');
  setTimeout(() => response.end('done'), 50);
  await t.throwsAsync(handler(), { name: 'SyntaxError' });
  t.true(response.writableEnded);
  t.is(await (await answer).text(), 'done');
});

test('a server hears upgrades only while the application listens for them', async (t) => {
  const server = http.createServer();
  (await import('lastrites/http')).drain(server);
  const listener = () => {};
  const counts = [
    server.listenerCount('upgrade'),
    server.on('upgrade', listener).listenerCount('upgrade'),
  ];
  t.deepEqual([...counts, server.off('upgrade', listener).listenerCount('upgrade')], [0, 2, 0]);
});

test('a route whose client hangs up during the drain is waited for', async (t) => {
  const { app, dial } = await start(t);
  const client = await dial(head('GET /slow'));
  await app.waitFor('got');
  void app.kill();
  await app.waitFor('closing');
  client.destroy();
  t.regex((await app.done).stdout, /ended\ndb closed/);
});

test('during the delay, a POST that is answered at once is told to close', async (t) => {
  const { app, ask, request } = await start(t, { delay: 1500 });
  void app.kill();
  while ((await ask()).headers.connection !== 'close');
  const [response] = await once(request({ method: 'POST', path: '/now' }).end('body'), 'response');
  t.is(response.headers.connection, 'close');
});
