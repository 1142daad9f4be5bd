import { execFileSync } from 'node:child_process';
import { once } from 'node:events';
import { readFileSync } from 'node:fs';
import http from 'node:http';
import http2 from 'node:http2';
import https from 'node:https';
import { connect } from 'node:net';
import { join } from 'node:path';
import { text } from 'node:stream/consumers';
import { setTimeout as sleep } from 'node:timers/promises';
import { drain } from 'lastrites/http';
import { WebSocket } from 'ws';
import { createFolder, startService } from '../helpers/app.js';
import test from '../helpers/test.js';

async function service({ createShutdown, log, args: { kind, tls, delay, timeout, isProxied } }) {
  const { drain: drainServer } = await import('lastrites/http');
  const builtin = (name) => process.getBuiltinModule(name);
  const shutdown = createShutdown();
  // A slow request is answered only well after the drain has begun.
  const later = (answer) =>
    shutdown.signal.addEventListener('abort', () => setTimeout(() => answer(), 200));
  const handle = (request, response) => {
    log('got', request.url);
    if (request.url === '/slow') later(() => response.end('slow'));
    else if (request.url === '/started') response.write('a', () => later(() => response.end('b')));
    else if (request.url === '/held') process.on('SIGWINCH', () => response.end('held'));
    else if (request.url === '/events') response.write('data: 1\n\n');
    else response.end(request.url === '/big' ? 'x'.repeat(2 ** 25) : 'quick');
  };
  const servers = {
    http: () => builtin('http').createServer(handle),
    https: () => builtin('https').createServer(tls, handle),
    http1OverHttp2: () => builtin('http2').createSecureServer({ ...tls, allowHTTP1: true }, handle),
    h2: () => builtin('http2').createSecureServer(tls, handle),
    h2c: () => builtin('http2').createServer(handle),
    express: async () =>
      builtin('http').createServer((await import('express')).default().use(handle)),
    async fastify() {
      const app = (await import('fastify')).default();
      app.get('/*', (request, reply) => handle(request.raw, reply.hijack().raw));
      shutdown.register(() => app.close(), { phase: 2 });
      await app.listen({ port: 0, host: '127.0.0.1' });
      return app.server;
    },
  };
  const server = await servers[kind]();
  if (isProxied)
    server.on('secureConnection', (socket) =>
      Object.defineProperty(socket, 'remotePort', { value: 1 }),
    );
  if (kind === 'http') new (await import('ws')).WebSocketServer({ server }).on('error', log);
  shutdown.register(drainServer(server, { delay }), { name: 'http', timeout });
  shutdown.register(
    () =>
      builtin('timers/promises')
        .setTimeout(300)
        .then(() => log('last')),
    { phase: 3 },
  );
  shutdown.on('handlerStart', ({ name }) => log('began', name));
  if (!server.listening) await new Promise((resolve) => server.listen(0, '127.0.0.1', resolve));
  log('port', server.address().port);
  return shutdown;
}

let tls;
test.before((t) => {
  const cwd = createFolder({ teardown: (remove) => process.on('exit', remove) });
  const subject = ['-subj', '/CN=localhost', '-addext', 'subjectAltName=IP:127.0.0.1'];
  execFileSync(
    'openssl',
    ['req', '-x509', '-newkey', 'rsa:2048', '-nodes', '-keyout', 'key', '-out', 'cert', ...subject],
    { cwd, stdio: 'ignore' },
  );
  tls = Object.fromEntries(
    ['key', 'cert'].map((name) => [name, readFileSync(join(cwd, name), 'utf8')]),
  );
  t.truthy(tls.cert);
});

async function start(t, args) {
  const app = await startService(t, service, { args: { ...args, tls } });
  const port = Number((await app.waitFor(/port (\d+)/))[1]);
  const client = /^(https|http1OverHttp2)$/.test(args.kind) ? https : http;
  const get = async (path) => {
    const agent = new client.Agent({ keepAlive: true, ca: tls.cert });
    const [response] = await once(client.get({ host: '127.0.0.1', port, path, agent }), 'response');
    return response;
  };
  return { app, port, get };
}

const closing = (emitter) =>
  new Promise((resolve) => emitter.on('error', () => {}).on('close', resolve));

// test/integration runs this file again, with the frameworks installed.
const FRAMEWORKS = process.env.WITH_PUBLISHED ? ['express', 'fastify'] : [];

for (const kind of ['http', 'https', 'http1OverHttp2', ...FRAMEWORKS]) {
  test(`${kind}: idle connections close, requests in flight finish, and new ones are refused`, async (t) => {
    const { app, port, get } = await start(t, { kind });
    const unused = closing(connect(port, '127.0.0.1').resume());
    const first = await get('/');
    const idle = closing(first.socket);
    await text(first);
    const started = await get('/started');
    const slow = get('/slow');
    await app.waitFor('got /slow');
    void app.kill();
    await Promise.all([idle, unused]);
    await t.throwsAsync(get('/'), { code: 'ECONNREFUSED' });
    t.is((await slow).headers.connection, 'close');
    t.deepEqual([await text(await slow), await text(started)], ['slow', 'ab']);
    const { code, rows } = await app.done;
    t.is(code, 0);
    t.true(rows.http.duration < 2000);
  });
}

for (const kind of ['h2', 'h2c']) {
  const open = (port) =>
    http2.connect(`${kind === 'h2' ? 'https' : 'http'}://127.0.0.1:${port}`, { ca: tls.cert });

  test(`${kind}: sessions get GOAWAY, and streams in flight finish`, async (t) => {
    const { app, port } = await start(t, { kind });
    const [busy, idle] = [open(port), open(port)];
    await text(idle.request({ ':path': '/' }));
    const body = text(busy.request({ ':path': '/slow' }));
    await app.waitFor('got /slow');
    void app.kill();
    await Promise.all([once(busy, 'goaway'), once(idle, 'goaway')]);
    t.is(await body, 'slow');
    t.is((await app.done).code, 0);
  });

  test(`${kind}: an endless stream is destroyed at the timeout`, async (t) => {
    const { app, port } = await start(t, { kind, timeout: 200 });
    const session = open(port);
    const closed = Promise.all([
      closing(session),
      closing(session.request({ ':path': '/events' }).resume()),
    ]);
    await app.waitFor('got /events');
    void app.kill();
    await closed;
    t.notRegex(app.output.stdout, /last/);
    t.is((await app.done).code, 124);
  });
}

for (const kind of ['https', 'h2', 'h2c']) {
  test(`${kind}: a peer that serves no request is closed while another is still at work`, async (t) => {
    const { app, port, get } = await start(t, { kind });
    const deaf = connect({ host: '127.0.0.1', port, allowHalfOpen: kind === 'h2c' }).resume();
    const closed = closing(deaf);
    if (kind === 'h2c') {
      // It ignores GOAWAY and the end of its input, so only a refused write tells it.
      const settings = '\0\0\0\x04\0\0\0\0\0';
      deaf.write(`PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n${settings}`);
      const timer = setInterval(() => deaf.write(settings), 50);
      t.teardown(() => clearInterval(timer));
    }
    const url = `${kind === 'h2' ? 'https' : 'http'}://127.0.0.1:${port}`;
    const body =
      kind === 'https'
        ? get('/held').then(text)
        : text(http2.connect(url, { ca: tls.cert }).request({ ':path': '/held' }));
    await app.waitFor('got /held');
    void app.kill();
    await closed;
    const done = app.kill('SIGWINCH');
    t.deepEqual([await body, (await done).code], ['held', 0]);
  });
}

test("a request whose socket claims another peer's address is not cut", async (t) => {
  const { app, get } = await start(t, { kind: 'https', isProxied: true });
  const body = get('/held').then(text);
  await app.waitFor('got /held');
  void app.kill();
  await app.waitFor('began http');
  // Longer than a peer that serves no request is given.
  await sleep(1200);
  const done = app.kill('SIGWINCH');
  t.deepEqual([await body, (await done).code], ['held', 0]);
});

test('event streams and WebSockets stay until the timeout, and are destroyed then', async (t) => {
  const { app, port, get } = await start(t, { kind: 'http', timeout: 400 });
  const socket = new WebSocket(`ws://127.0.0.1:${port}`);
  await once(socket, 'open');
  const events = (await get('/events')).resume();
  const signalledAt = performance.now();
  void app.kill();
  const times = await Promise.all(
    [socket, events].map((open) => closing(open).then(() => performance.now() - signalledAt)),
  );
  t.true(times.every((ms) => ms >= 400));
  t.notRegex(app.output.stdout, /last/);
  t.like(await app.done, { code: 124, rows: { http: { status: 'timeout' } } });
});

test('a large response to a slow client is not cut', async (t) => {
  const { app, get } = await start(t, { kind: 'http' });
  const response = await get('/big');
  void app.kill();
  await app.waitFor('began http');
  await sleep(200);
  t.is((await text(response)).length, 2 ** 25);
  t.is((await app.done).code, 0);
});

test('it keeps serving for the delay', async (t) => {
  const { app, get } = await start(t, { kind: 'http', delay: 1000 });
  void app.kill();
  await app.waitFor('began http');
  t.is(await text(await get('/')), 'quick');
  const { code, rows } = await app.done;
  t.true(code === 0 && rows.http.duration >= 990);
});

test('a server that never listened drains at once, and bad arguments throw', async (t) => {
  await t.notThrowsAsync(drain(http.createServer())());
  t.throws(() => drain(() => {}), { code: 'ERR_LASTRITES_BAD_OPTION', message: /app\.listen\(\)/ });
  t.throws(() => drain(http.createServer(), { delay: '5' }), { code: 'ERR_LASTRITES_BAD_OPTION' });
});
