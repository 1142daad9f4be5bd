import test from 'ava';
import { once } from 'node:events';
import { get } from 'node:http';
import { connect } from 'node:net';
import { text } from 'node:stream/consumers';
import { io } from 'socket.io-client';
import { WebSocket } from 'ws';
import { startSource, writeRecipe } from '../helpers/docs.js';

const SERVER = "const server = (await import('node:http')).createServer();";
const LISTEN = "server.listen(0, '127.0.0.1', () => console.log('port', server.address().port));";

async function start(t, heading, before, after = LISTEN, options = {}) {
  const app = startSource(t, writeRecipe(heading, { before, after }), options);
  return { app, port: Number((await app.waitFor(/port (\d+)/))[1]) };
}

/** Signals the service. Resolves with what `closed` gave, once that has waited for the delay. */
async function stop(t, app, closed) {
  const start = performance.now();
  const done = app.kill();
  const value = await closed;
  t.true(performance.now() - start >= 290);
  t.like(await done, { code: 0, stderr: '' });
  return value;
}

async function openSocket(port) {
  const socket = new WebSocket(`ws://127.0.0.1:${port}`).on('error', () => {});
  await once(socket, 'open');
  return socket;
}

test('ws: a client gets a close frame after the delay, and a deaf one holds nothing up', async (t) => {
  const { app, port } = await start(
    t,
    'ws',
    `${SERVER} const wss = new (await import('ws')).WebSocketServer({ server });`,
  );
  const deaf = await openSocket(port);
  t.teardown(() => deaf.terminate());
  deaf.pause();
  t.is((await stop(t, app, once(await openSocket(port), 'close')))[0], 1001);
});

for (const transport of ['websocket', 'polling']) {
  test(`socket.io over ${transport}: a client is disconnected after the delay`, async (t) => {
    const { app, port } = await start(
      t,
      'socket.io',
      `${SERVER} const io = new (await import('socket.io')).Server(server);`,
    );
    const client = io(`http://127.0.0.1:${port}`, { transports: [transport], reconnection: false });
    t.teardown(() => client.close());
    await new Promise((resolve) => client.on('connect', resolve));
    const closed = new Promise((resolve) =>
      client.on('disconnect', (reason, details) =>
        resolve({ reason, code: details?.context?.code }),
      ),
    );
    const { reason, code } = await stop(t, app, closed);
    t.is(reason, 'transport close');
    t.not(code, 1006);
  });
}

const FASTIFY = `const app = (await import('fastify')).default();
  await app.register((await import('@fastify/websocket')).default);
  app.get('/', { websocket: true }, () => {});
  app.get('/slow', async () => { console.log('begun'); return sleep(800, 'done'); });`;
const listen = (options) =>
  `await app.listen(${options}); console.log('port', app.server.address().port);`;

test('@fastify/websocket: a client gets a close frame after the delay', async (t) => {
  const { app, port } = await start(
    t,
    'Fastify and @fastify/websocket',
    FASTIFY,
    listen("{ port: 0, host: '127.0.0.1' }"),
  );
  t.is((await stop(t, app, once(await openSocket(port), 'close')))[0], 1001);
});

test("a request in flight on Fastify's second server is answered", async (t) => {
  const twoAddresses = `import dns from 'node:dns';
    const { lookup } = dns;
    const all = ['127.0.0.1', '127.0.0.2'].map((address) => ({ address, family: 4 }));
    dns.lookup = (name, options, done) => name !== 'localhost' ? lookup(name, options, done)
      : process.nextTick(() => options?.all ? done(null, all) : (done ?? options)(null, all[0].address, 4));`;
  const { app, port } = await start(
    t,
    'Fastify and @fastify/websocket',
    twoAddresses + FASTIFY,
    listen('{ port: 0 }'),
  );
  const answer = fetch(`http://127.0.0.2:${port}/slow`).then((response) => response.text());
  await app.waitFor('begun');
  t.is(await stop(t, app, answer), 'done');
  t.true((await app.done).rows.drain.duration > 500);
});

test('an event stream gets a last event and a clean end, though it is still written to', async (t) => {
  const before = `${SERVER} const subscribers = [];
    server.on('request', (request, response) => {
      subscribers.push(response.writeHead(200, { 'Content-Type': 'text/event-stream' }));
      setInterval(() => response.write(':\\n\\n'), 1);
    });`;
  const { app, port } = await start(t, 'Event streams', before);
  const [response] = await once(get(`http://127.0.0.1:${port}`), 'response');
  t.regex(await stop(t, app, text(response)), /event: restart/);
});

test("a plain net server's client is told goodbye, and then closed", async (t) => {
  const before = `const clients = [];
    const server = (await import('node:net')).createServer((socket) => clients.push(socket.on('data', () => console.log('heard'))));`;
  const { app, port } = await start(t, 'A plain net server', before);
  const client = connect(port, '127.0.0.1');
  client.write('HELLO\n');
  await app.waitFor('heard');
  t.is(await stop(t, app, text(client)), 'BYE\n');
});

test('an event stream ends cleanly behind the compression package', async (t) => {
  const before = `const subscribers = new Set();
    const server = (await import('node:http')).createServer(
      (await import('express')).default().use((await import('compression')).default({ threshold: 0, filter: () => true })).use((request, response) => {
        subscribers.add(response.writeHead(200, { 'content-type': 'text/event-stream' }));
        response.write(':\\n\\n');
        response.flush();
      }),
    );`;
  const { app, port } = await start(t, 'Event streams', before);
  const response = await fetch(`http://127.0.0.1:${port}`, {
    headers: { 'accept-encoding': 'gzip' },
  });
  t.is(response.headers.get('content-encoding'), 'gzip');
  t.is(await stop(t, app, response.text()), ':\n\nevent: restart\ndata:\n\n');
});
