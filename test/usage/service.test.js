// examples/service, restarted under load beside a sink that keeps what it is sent.
import { spawnSync } from 'node:child_process';
import { randomBytes } from 'node:crypto';
import { once } from 'node:events';
import { existsSync, readdirSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { createServer } from 'node:http';
import { connect } from 'node:net';
import { join } from 'node:path';
import { buffer } from 'node:stream/consumers';
import { gunzipSync, gzipSync } from 'node:zlib';
import { createFolder, ROOT } from '../helpers/app.js';
import { eventually, startChild } from '../helpers/child.js';
import test, { timed } from '../helpers/test.js';

const SERVER = join(ROOT, 'examples/service/server.js');
const RESTARTS = 2;
const MB = 1024 * 1024;
const byText = (a, b) => a.localeCompare(b);
const byNumber = (a, b) => a.slice(2) - b.slice(2);

/**
 * `slow` stores a batch and never confirms it. `down` drops the connection, and `refusing` answers 503.
 * Otherwise a batch with a line such as `status 400` gets that status.
 */
async function startSink(t, state) {
  const sink = { state, requests: 0, batches: new Map() };
  const take = async (request, response) => {
    sink.requests++;
    if (sink.state === 'down') return void request.socket.destroy();
    if (sink.state === 'refusing') return void response.writeHead(503).end();
    const text = String(gunzipSync(await buffer(request)));
    const status = /^status (\d+)$/m.exec(text)?.[1];
    if (status) return void response.writeHead(Number(status)).end('no');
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
  const post = (body) => ask('/events', { method: 'POST', body, duplex: 'half' });
  const isReady = async () => (await ask('/ready')) === 200;
  return { ...app, url, ask, post, isReady };
}

/** The events in the batches of a folder. */
function readEvents(folder) {
  const names = existsSync(folder) ? readdirSync(folder) : [];
  return names
    .filter((name) => name.endsWith('.gz'))
    .flatMap((name) =>
      String(gunzipSync(readFileSync(join(folder, name))))
        .split('\n')
        .slice(0, -1),
    );
}

/** A spool that an earlier process has left, with one event in each batch. */
function createSpool(t, events) {
  return createFolder(
    t,
    Object.fromEntries(events.map((event, index) => [`${index}.gz`, gzipSync(`${event}\n`)])),
  );
}

function listRejections(lines) {
  const logged = lines.map((line) => JSON.parse(line));
  return logged.filter(({ message }) => message === 'rejected').map(({ status }) => status);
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

test('a body over 1 MB gets 413, chunked or not, and none of it is kept', async (t) => {
  const sink = await startSink(t, 'healthy');
  const app = await startServer(t, sink, createFolder(t));
  const chunked = (text) => new Blob([text.slice(0, 9), text.slice(9)]).stream();
  const [first, second, over] = ['a'.repeat(MB), 'b'.repeat(MB), 'c'.repeat(MB + 1)];
  const statuses = [];
  for (const body of [over, chunked(over), first, chunked(second)])
    statuses.push(await app.post(body));
  t.deepEqual(statuses, [413, 413, 202, 202]);

  const upload = (headers) => {
    const socket = connect(Number(new URL(app.url).port), '127.0.0.1');
    t.teardown(() => socket.destroy());
    socket.write(`POST /events HTTP/1.1\r\nHost: x\r\n${headers}\r\n\r\n`);
    return socket;
  };
  // This client reads only once it has sent everything.
  const blocking = upload(`Connection: close\r\nContent-Length: ${12 * MB}`);
  blocking.write(Buffer.alloc(12 * MB));
  await once(blocking, 'drain');
  t.regex(String(await buffer(blocking)), /^HTTP\/1.1 413/);
  // This one is answered long before its end, and then stalls. It must not hold the exit.
  const stalling = upload(`Content-Length: ${300 * MB}`).on('error', () => {});
  stalling.write(over);
  t.regex(String(await once(stalling, 'data')), /^HTTP\/1.1 413/);

  t.is((await app.kill()).code, 0);
  t.true(sink.list().toSorted().join() === [first, second].join());
});

test('while too much is in memory it answers 503, and then recovers', async (t) => {
  const sink = await startSink(t, 'slow');
  const spool = createFolder(t);
  const app = await startServer(t, sink, spool);
  const acknowledged = [];
  let count = 0;
  const postMany = async () => {
    const ids = Array.from({ length: 12 }, () => `e ${++count}`);
    const statuses = await Promise.all(ids.map((id) => app.post(id.padEnd(MB))));
    acknowledged.push(...ids.filter((_, index) => statuses[index] === 202));
    return statuses;
  };
  t.true(await eventually(async () => (await postMany()).includes(503) && !(await app.isReady())));
  t.true(acknowledged.length >= 32);

  sink.state = 'healthy';
  t.true(await eventually(app.isReady));
  t.is(await app.post('e 0'), 202);
  t.is((await app.kill()).code, 0);
  const kept = new Set([...sink.list(), ...readEvents(spool)].map((event) => event.trimEnd()));
  t.deepEqual([...kept].toSorted(byNumber), [...acknowledged, 'e 0'].toSorted(byNumber));
});

test('a rejected batch moves to rejected/ from the spool, a flush or the last flush', async (t) => {
  const sink = await startSink(t, 'healthy');
  const spool = createSpool(t, ['status 400', 'behind']);
  const app = await startServer(t, sink, spool);
  t.true(await eventually(() => readdirSync(spool).join() === 'rejected'));
  await app.post('status 413');
  await app.waitFor('"status":413');
  t.is(await app.post('status 422'), 202);
  const { code, lines } = await app.kill();
  t.deepEqual([code, sink.list(), readdirSync(spool)], [0, ['behind'], ['rejected']]);
  t.deepEqual(readEvents(join(spool, 'rejected')).toSorted(), [
    'status 400',
    'status 413',
    'status 422',
  ]);
  t.deepEqual(new Set(listRejections(lines)), new Set([400, 413, 422]));
});

test('a 4xx that is not about the batch leaves it in the spool', async (t) => {
  const sink = await startSink(t, 'healthy');
  const spool = createSpool(t, ['status 401']);
  const app = await startServer(t, sink, spool);
  await app.waitFor('answered 401');
  await app.post('status 429');
  t.is((await app.kill()).code, 0);
  t.deepEqual(readEvents(spool).toSorted(), ['status 401', 'status 429']);
});

test('a rejected batch that cannot be moved is kept, and holds up no other', async (t) => {
  const sink = await startSink(t, 'healthy');
  const spool = createSpool(t, ['status 400', 'behind']);
  writeFileSync(join(spool, 'rejected'), 'A file is in the way.');
  const app = await startServer(t, sink, spool);
  t.true(await eventually(() => !existsSync(join(spool, '1.gz'))));
  const { code, stdout } = await app.kill();
  t.deepEqual([code, sink.list(), readEvents(spool)], [0, ['behind'], ['status 400']]);
  t.regex(stdout, /rejected, and could not be moved/);
});

const canMount =
  spawnSync('unshare', ['-m', 'mount', '-t', 'tmpfs', 'small', '/tmp'], { timeout: 5000 })
    .status === 0;
const withMount = canMount ? test : test.skip;

/** Starts the server with a spool on a tmpfs that is all but full, and posts until a write fails. */
async function fillDisk(t, sink, firstEvent) {
  const folder = createFolder(t);
  // This process keeps the mount, so that the spool can be read after the server has ended.
  const mount = 'mount -t tmpfs -o size=8m small "$0" && echo mounted && exec sleep 60';
  const holder = startChild(t, ['unshare', '-m', 'sh', '-c', mount, folder], { guard: 60_000 });
  await holder.waitFor('mounted');
  const spool = `/proc/${holder.child.pid}/root${folder}`;
  writeFileSync(join(spool, 'filler'), Buffer.alloc(8 * MB - 4096));

  const app = await startServer(t, sink, spool);
  const acknowledged = [];
  await eventually(async () => {
    const events = [firstEvent, randomBytes(5000).toString('hex')].filter(Boolean);
    if ((await app.post(events.join('\n'))) === 202) acknowledged.push(...events);
    return app.output.stdout.includes('ENOSPC');
  });
  t.deepEqual([await app.post('refused'), await app.ask('/ready')], [503, 503]);
  return { app, spool, acknowledged };
}

for (const [title, state, firstEvent, mend] of [
  ['the sink is back', 'down', '', ({ sink }) => (sink.state = 'healthy')],
  ['there is room', 'down', '', ({ spool }) => rmSync(join(spool, 'filler'))],
  [
    'there is room for what is rejected',
    'healthy',
    'status 400',
    ({ spool }) => rmSync(join(spool, 'filler')),
  ],
]) {
  withMount(
    `with a full disk (needs unshare), it answers 503 until ${title}, and loses nothing`,
    async (t) => {
      const sink = await startSink(t, state);
      const { app, spool, acknowledged } = await fillDisk(t, sink, firstEvent);
      mend({ sink, spool });
      t.true(await eventually(app.isReady));
      t.is(await app.post('after'), 202);
      t.is((await app.kill()).code, 0);
      const kept = [...sink.list(), ...readEvents(spool), ...readEvents(join(spool, 'rejected'))];
      t.deepEqual(kept.toSorted(byText), [...acknowledged, 'after'].toSorted(byText));
    },
  );
}

withMount(
  'with a disk that stays full (needs unshare), it exits 1 and leaves no temporary file',
  async (t) => {
    const { app, spool } = await fillDisk(t, await startSink(t, 'down'));
    t.deepEqual([(await app.kill()).code, readdirSync(spool)], [1, ['filler']]);
  },
);
