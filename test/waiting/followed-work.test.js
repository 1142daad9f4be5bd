// Work that plain Node would have finished.
import { readdirSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { gunzipSync } from 'node:zlib';
import { readLines } from '../helpers/app.js';
import { startSource } from '../helpers/docs.js';
import { IS_PROC_HIDDEN } from '../helpers/proc.js';
import test, { timed } from '../helpers/test.js';

const TOOLS = `import cp from 'node:child_process';
  import crypto from 'node:crypto';
  import { once } from 'node:events';
  import fs from 'node:fs';
  import http from 'node:http';
  import https from 'node:https';
  import net from 'node:net';
  import { compose, Duplex, PassThrough, pipeline } from 'node:stream';
  import { setTimeout as sleep } from 'node:timers/promises';
  import { Worker } from 'node:worker_threads';
  import zlib from 'node:zlib';
  import { createShutdown } from 'lastrites';
  import { drain } from 'lastrites/http';
  const { log } = console;
  const hold = () => setInterval(() => {}, 1e6);
  const listen = (server) => once(server.listen(0, '127.0.0.1'), 'listening').then(() => server.address().port);`;

async function run(t, body, options = {}) {
  const source = `${TOOLS} const shutdown = createShutdown(${JSON.stringify({ timeout: 20_000, ...options })});
    ${body}; await shutdown.ready(); log('ready');`;
  const app = startSource(t, source);
  await app.waitFor(/^ready$/m);
  return app.kill();
}

function isClean(t, result, lines) {
  t.deepEqual([result.code, result.stderr, result.lines], [0, '', lines]);
  t.true(result.ms < 10_000);
}

const CALLERS = {
  'a listener': (code) => `process.on('SIGTERM', () => { ${code} })`,
  'a function': (code) => `shutdown.register(() => { ${code} })`,
};

for (const [caller, call] of Object.entries(CALLERS)) {
  test(`a chain of file writes that ${caller} starts is finished`, async (t) => {
    const result = await run(
      t,
      `let left = 1500;
      const write = async () => fs.appendFile('appended', 'line\\n', () => --left && setImmediate(write));
      hold(); ${call('Promise.resolve().then(write)')}`,
    );
    isClean(t, result, []);
    t.is(readLines(result).length, 1500);
  });

  for (const [way, connect] of [
    ['pipe', 'first.pipe(gzip).pipe(file)'],
    ['pipeline', 'pipeline(first, gzip, file, () => {})'],
  ]) {
    test(`a stream that ${caller} ends is written through its ${way}`, async (t) => {
      const result = await run(
        t,
        `const [first, gzip, file] = [new PassThrough(), zlib.createGzip(), fs.createWriteStream('out.gz')];
        ${connect}; const bytes = crypto.randomBytes(1e7); await once(file, 'ready');
        hold(); ${call('first.end(bytes)')}`,
      );
      isClean(t, result, []);
      t.is(gunzipSync(readFileSync(join(result.cwd, 'out.gz'))).length, 1e7);
    });
  }

  for (const event of ['exit', 'close']) {
    test(`a child that ${caller} kills gets to its '${event}'`, async (t) => {
      const script =
        'trap "sleep 0.4; exit 3" TERM; echo up; for i in $(seq 400); do sleep 0.05; done';
      const result = await run(
        t,
        `const child = cp.spawn('sh', ['-c', '${script}']); await once(child.stdout, 'data');
        child.on('${event}', (code) => fs.stat('.', () => log(code))); hold(); ${call('child.kill()')}`,
      );
      isClean(t, result, ['3']);
    });
  }

  for (const [title, setUp, code] of [
    [
      'a stream that nobody reads',
      'const stream = new PassThrough()',
      'stream.end(Buffer.alloc(1e6))',
    ],
    [
      'a socket whose peer stays',
      `const socket = net.connect(await listen(net.createServer({ allowHalfOpen: true })), '127.0.0.1').resume()`,
      'socket.end()',
    ],
    ['a connect that fails at once', '', "net.connect('/no/such/socket').on('error', () => {})"],
    [
      'a job that is over, beside a busy worker',
      "await once(new Worker('for (;;);', { eval: true }), 'online')",
      "zlib.gzipSync('a'); crypto.randomBytes(8); zlib.gzip('a', () => {})",
    ],
    [
      'synchronous crypto beside a busy pool',
      "cp.execSync('mkfifo fifo'); fs.readFile('fifo', () => {}); shutdown.on('end', () => fs.writeFileSync('fifo', ''))",
      "crypto.scryptSync('a', 'b', 8, { N: 2 })",
    ],
    ['a zlib job that failed', '', "zlib.gunzip(Buffer.from('not gzip'), () => {})"],
    ['a compressor that nobody reads', '', 'zlib.createGzip().write(crypto.randomBytes(1e6))'],
    [
      'a shell whose command keeps its pipes',
      `const child = cp.exec('(echo up; while echo; do sleep 0.05; done) | cat'); await once(child.stdout, 'data')`,
      'child.kill()',
    ],
    ['a child that is only notified', "const child = cp.spawn('cat')", "child.kill('SIGWINCH')"],
    [
      'a pipeline into stdout',
      'const lines = new PassThrough(); pipeline(lines, process.stdout, () => {})',
      'lines.end()',
    ],
    [
      'a Duplex whose peer stays',
      'const stream = new Duplex({ read() {}, write: (_, __, done) => done() }).on("data", () => {})',
      "stream.end('bye')",
    ],
  ]) {
    test(`${title} does not hold the exit for ${caller}`, async (t) =>
      isClean(t, await run(t, `${setUp}; hold(); ${call(code)}`), []));
  }

  test(`a crypto job that ${caller} starts is finished`, async (t) => {
    const code = "crypto.pbkdf2('a', 'b', 5e5, 64, 'sha512', () => log('done'))";
    isClean(t, await run(t, `hold(); ${call(code)}`), ['done']);
  });

  (IS_PROC_HIDDEN ? test.skip : test)(
    `a file request that threw does not hold the exit for ${caller} (needs /proc)`,
    async (t) => {
      const { code, ms } = await run(
        t,
        `hold(); ${call('try { fs.close(null, () => {}) } catch {}')}`,
      );
      t.deepEqual([code, ms < 10_000], [0, true]);
    },
  );

  test(`a composed stream that ${caller} ends is waited for through its slow last step`, async (t) => {
    const result = await run(
      t,
      `const stream = compose(async function* (lines) {
        for await (const _ of lines);
        yield await sleep(900, 'total\\n');
      });
      stream.pipe(fs.createWriteStream('appended')); hold(); ${call("stream.end('line')")}`,
    );
    isClean(t, result, []);
    t.deepEqual(readLines(result), ['total']);
  });

  test(`a Web Crypto job that ${caller} starts is finished`, async (t) => {
    const result = await run(
      t,
      `const key = await crypto.subtle.importKey('raw', Buffer.from('a'), 'PBKDF2', false, ['deriveBits']);
      const params = { name: 'PBKDF2', hash: 'SHA-512', salt: Buffer.from('b'), iterations: 5e5 };
      hold(); ${call("crypto.subtle.deriveBits(params, key, 64).then(() => log('done'))")}`,
    );
    isClean(t, result, ['done']);
  });

  test(`a file request of ${caller} that sleeps in the kernel is waited for`, async (t) => {
    const result = await run(
      t,
      `cp.execSync('mkfifo fifo');
      shutdown.on('start', () => setTimeout(() => fs.writeFileSync('fifo', 'late'), 600));
      hold(); ${call("fs.readFile('fifo', 'utf8', (_, text) => log(text))")}`,
    );
    isClean(t, result, ['late']);
  });

  test(`the output of a child that ${caller} kills reaches a slow reader`, async (t) => {
    const script = 'trap "head -c 150000 /dev/zero; exit" TERM; echo; while sleep 0.05; do :; done';
    const result = await run(
      t,
      `const child = cp.spawn('sh', ['-c', '${script}']); await once(child.stdout, 'readable');
      let count = 0;
      child.stdout.on('data', ({ length }) => {
        count += length;
        child.stdout.pause();
        setTimeout(() => child.stdout.resume(), 600);
      });
      child.on('close', () => log(count)); hold(); ${call('child.kill()')}`,
    );
    isClean(t, result, ['150001']);
  });
}

test('a listener that is the first to touch stdin holds nothing up', async (t) => {
  const app = startSource(
    t,
    `${TOOLS} const shutdown = createShutdown({ timeout: 20_000 });
    process.on('SIGTERM', () => process.stdin.isTTY); hold(); await shutdown.ready(); log('ready')`,
    { command: ['bash', '-c', 'mkfifo input; exec "$0" app.js <> input', process.execPath] },
  );
  await app.waitFor(/^ready$/m);
  isClean(t, await app.kill(), []);
});

for (const [title, code, left] of [
  ['closes a descriptor', 'fs.close(fd, () => {})', ['out']],
  ['removes a file', "fs.unlink('out', () => {})", []],
]) {
  test(`inside process.exit(), a function that ${title} has succeeded`, async (t) => {
    const result = await run(
      t,
      `const fd = fs.openSync('out', 'w'); shutdown.register(() => { ${code} });
      hold(); process.on('SIGTERM', () => process.exit())`,
    );
    isClean(t, result, []);
    t.deepEqual(
      readdirSync(result.cwd).filter((name) => name === 'out'),
      left,
    );
  });
}

test('an HTTPS upload that has finished holds nothing up', async (t) => {
  const result = await run(
    t,
    `cp.execSync('openssl req -x509 -newkey rsa:2048 -nodes -keyout key -out cert -subj /CN=localhost', { stdio: 'ignore' });
    const keys = { key: fs.readFileSync('key'), cert: fs.readFileSync('cert') };
    const port = await listen(https.createServer(keys, (request, response) => request.resume().on('end', () => response.end())));
    const target = { host: '127.0.0.1', port, method: 'POST', rejectUnauthorized: false };
    const post = (size) => new Promise((done) => https.request(target, (answer) => answer.resume().on('end', done)).end(Buffer.alloc(size)));
    await post(1);
    process.on('SIGTERM', async () => log(await post(2e7).then(() => 'sent')))`,
  );
  isClean(t, result, ['sent']);
});

for (const [title, code] of [
  ['its timer', "setTimeout(log, 5000, 'late'); setInterval(() => fs.stat('.', () => {}), 1)"],
  ['a server that it closes', 'server.close()'],
  [
    'what it starts beside its promise',
    "fs.readFile('fifo', () => {}); return sleep(50).then(() => fs.writeFileSync('fifo', ''))",
  ],
]) {
  timed(`the exit does not wait for a function's work in ${title}`, async (t) => {
    const result = await run(
      t,
      `cp.execSync('mkfifo fifo'); const server = net.createServer();
      net.connect(await listen(server), '127.0.0.1'); await once(server, 'connection');
      shutdown.register(() => { ${code} })`,
    );
    isClean(t, result, []);
    t.is(result.report.linger, undefined);
  });
}

const ENDLESS =
  "const again = () => fs.stat('.', again); shutdown.register(function close() { again() }); hold()";

test("a function's I/O that the deadline cuts is named, and the code is 124", async (t) => {
  const result = await run(t, ENDLESS, { timeout: 500 });
  t.regex(result.stderr, /I\/O that a handler started \(close\) was cut/);
  t.like(result, { code: 124, report: { linger: { status: 'timeout' } } });
});

for (const when of ['process.exit(0)', 'setTimeout(process.exit, 100, 0)']) {
  test(`a function's I/O that \`${when}\` cuts is no success`, async (t) => {
    const result = await run(t, `${ENDLESS}; process.on('SIGTERM', () => ${when})`);
    t.regex(result.stderr, /process\.exit\(\) has cut I\/O that a handler started \(close\)/);
    t.like(result, { code: 1, report: { status: 'forced', exitCode: 1 } });
  });
}

test('inside process.exit(), a function that logs, and ends a stream with nothing in it, has succeeded', async (t) => {
  const result = await run(
    t,
    `const file = fs.createWriteStream('out'); await once(file, 'ready');
    shutdown.register(() => log(file.end() && 'closed'));
    hold(); process.on('SIGTERM', () => process.exit(0))`,
  );
  isClean(t, result, ['closed']);
});

const SERVER =
  'const server = http.createServer(); shutdown.register(drain(server)); await listen(server);';

for (const [title, listener, lines] of [
  ['starts nothing', "log('called')", ['called']],
  [
    'sets an unreferenced timer',
    "log('called'); setTimeout(() => {}, 1).unref(); crypto.randomUUID()",
    ['called'],
  ],
  [
    'works off a queue',
    "queue.length ? setImmediate(log, queue.pop()) : log('empty')",
    ['b', 'a', 'empty'],
  ],
  ['sends a batch', "queue.splice(0).length && log(await sleep(300, 'sent'))", ['sent']],
  [
    'waits for a reply on an older socket',
    "queue.splice(0).length && older.ref().once('data', () => older.unref() && log('reply')).write('?')",
    ['reply'],
  ],
]) {
  test(`after a signal and drain, a beforeExit listener that ${title} runs as without us`, async (t) => {
    const result = await run(
      t,
      `${SERVER} const queue = ['a', 'b'];
      const peer = net.createServer((socket) => socket.unref().on('data', () => setTimeout(() => socket.write('!'), 200).unref()));
      const older = net.connect(await listen(peer.unref()), '127.0.0.1'); await once(older, 'connect'); older.unref();
      process.on('beforeExit', async () => { ${listener} })`,
    );
    isClean(t, result, lines);
  });
}

test('beforeExit work that hangs is cut at the deadline, with 124', async (t) => {
  const body = `${SERVER} process.on('beforeExit', function agent() { setTimeout(() => {}, 1e5) })`;
  const result = await run(t, body, { timeout: 600 });
  t.like(result, { code: 124, report: { exitCode: 124, heldBy: ['1 timer'] } });
  t.regex(result.stderr, /work that other listeners started \(agent\)/);
});

test('where an interval holds the event loop, the process ends at once, with no beforeExit', async (t) =>
  isClean(t, await run(t, `${SERVER} hold(); process.on('beforeExit', () => log('called'))`), []));

test('reraise holds after beforeExit, and an unsettled top-level await changes no code', async (t) => {
  const body = `${SERVER} process.once('beforeExit', () => sleep(50, 'sent').then(log));
    await shutdown.ready(); log('ready'); await new Promise(() => {})`;
  t.like(await run(t, body, { reraise: true }), { signal: 'SIGTERM', lines: ['sent'] });
  isClean(t, await run(t, body), ['sent']);
});

for (const [add, alone] of [
  ['on', 1],
  ['once', 0],
]) {
  test(`under afterApp, a listener (${add}) that counts listeners after an await sees only its own`, async (t) => {
    const body = `hold(); shutdown.register(() => log('flush'));
      process.${add}('SIGTERM', async () => {
        await sleep(30);
        // A repeat is still harmless.
        cp.execSync('kill ' + process.pid);
        await sleep(30);
        if (process.listenerCount('SIGTERM') + process.listeners('SIGTERM').length === ${2 * alone}) process.exit(0);
      })`;
    isClean(t, await run(t, body, { afterApp: true }), ['flush']);
  });
}
