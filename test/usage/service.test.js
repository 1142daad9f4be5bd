// examples/service, restarted under load beside a sink that keeps what it is sent.
import { once } from 'node:events';
import { readdirSync, rmSync } from 'node:fs';
import { createServer } from 'node:http';
import { join } from 'node:path';
import { buffer } from 'node:stream/consumers';
import { gunzipSync } from 'node:zlib';
import { createFolder, ROOT } from '../helpers/app.js';
import { eventually, startChild } from '../helpers/child.js';
import test, { timed } from '../helpers/test.js';

const SERVER = join(ROOT, 'examples/service/server.js');
const RESTARTS = 2;
const byNumber = (a, b) => a.slice(2) - b.slice(2);

/** `slow` stores a batch and never confirms it. `down` drops the connection, and `refusing` answers 503. */
async function startSink(t, state) {
  const sink = { state, requests: 0, batches: new Map() };
  const take = async (request, response) => {
    sink.requests++;
    if (sink.state === 'down') return void request.socket.destroy();
    if (sink.state === 'refusing') return void response.writeHead(503).end();
    const text = String(gunzipSync(await buffer(request)));
    const key = request.headers['idempotency-key'];
    t.is(text, sink.batches.get(key) ?? text, 'A key stands for one batch.');
    sink.batches.set(key, text);
    if (sink.state === 'healthy') response.end();
  };
  const server = createServer((...pair) => void take(...pair).catch(() => pair[1].destroy()));
  await once(server.listen(0, '127.0.0.1'), 'listening');
  t.teardown(() => server.close().closeAllConnections());
  sink.url = `http://127.0.0.1:${server.address().port}/batches`;
  sink.list = () => [...sink.batches.values()].join('').split('\n').slice(0, -1);
  return sink;
}

async function startServer(t, sink, spool, flags = []) {
  const env = { PORT: '0', SINK: sink.url, SPOOL: spool };
  const app = startChild(t, [process.execPath, ...flags, SERVER], { env });
  const url = `http://127.0.0.1:${(await app.waitFor(/"port":(\d+)/))[1]}`;
  const ask = async (path, options) => {
    const response = await fetch(`${url}${path}`, options).catch(() => undefined);
    await response?.arrayBuffer();
    return response?.status;
  };
  return { ...app, ask, post: (body) => ask('/events', { method: 'POST', body }) };
}

for (const state of ['healthy', 'slow', 'down', 'refusing']) {
  test(`restarted beside a sink that is ${state}, each acknowledged event arrives under one key`, async (t) => {
    const sink = await startSink(t, state);
    const spool = createFolder(t);
    const acknowledged = [];
    let count = 0;
    for (let restart = 0; restart < RESTARTS; restart++) {
      const app = await startServer(t, sink, spool);
      const clients = Array.from({ length: 4 }, async () => {
        for (;;) {
          const events = [`é ${++count}`, `e ${++count}`];
          if ((await app.post(events.join('\n') + (count % 4 ? '' : '\n'))) !== 202) return;
          acknowledged.push(...events);
        }
      });
      // The signal comes while a periodic flush is on its way.
      const [before, posted] = [sink.requests, acknowledged.length];
      await eventually(() => acknowledged.length > posted && sink.requests > before + restart);
      const { code, lines, stderr } = await app.kill();
      await Promise.all(clients);
      const { message, report } = lines.map((line) => JSON.parse(line)).at(-1);
      t.deepEqual([code, stderr, message, report.status], [0, '', 'stopped', 'ok']);
    }

    t.is(readdirSync(spool).length === 0, state === 'healthy');
    sink.state = 'healthy';
    const next = await startServer(t, sink, spool);
    t.true(await eventually(() => readdirSync(spool).length === 0));
    t.is((await next.kill()).code, 0);
    t.true(acknowledged.length > 0);
    t.deepEqual(sink.list().toSorted(byNumber), acknowledged.toSorted(byNumber));
  });
}

test('it is ready until the trigger, and takes events for a while after it', async (t) => {
  const sink = await startSink(t, 'healthy');
  const app = await startServer(t, sink, createFolder(t));
  t.deepEqual([await app.ask('/ready'), await app.ask('/other')], [200, 404]);
  const done = app.kill();
  await app.waitFor('"stopping"');
  t.deepEqual(await Promise.all([app.ask('/ready'), app.post('late')]), [503, 202]);
  t.deepEqual([(await done).code, sink.list()], [0, ['late']]);
});

for (const [ending, source, expected] of [
  ['a crash', "throw new Error('boom')", 1],
  ['process.exit()', 'process.exit(3)', 3],
]) {
  timed(`after ${ending}, the events are delivered and the log says why it stopped`, async (t) => {
    const sink = await startSink(t, 'healthy');
    const preload = `data:text/javascript,process.on('SIGWINCH', () => { ${source} })`;
    const app = await startServer(t, sink, createFolder(t), ['--import', preload]);
    await app.post('last');
    const { code, lines } = await app.kill('SIGWINCH');
    t.deepEqual([code, sink.list()], [expected, ['last']]);
    const logged = lines.map((line) => JSON.parse(line));
    const stopping = logged.find(({ message }) => message === 'stopping');
    if (expected === 1) t.is(stopping.reason.error.message, 'boom');
    t.is(logged.at(-1).report.exitCode, expected);
  });
}

test('with neither a sink nor a spool, the exit code says that events were lost', async (t) => {
  const spool = createFolder(t);
  const app = await startServer(t, await startSink(t, 'down'), spool);
  rmSync(spool, { recursive: true });
  await app.post('lost');
  await app.waitFor('"not confirmed"');
  t.is((await app.kill()).code, 1);
});
