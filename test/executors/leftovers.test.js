import { PERMISSIONS, readLines, shutDown, statuses } from '../helpers/app.js';
import { IS_PROC_HIDDEN } from '../helpers/proc.js';
import test, { timed } from '../helpers/test.js';

function withModule({ createShutdown, args: { isolate, timeout, parts } }) {
  const shutdown = createShutdown({ timeout: 20_000, maxThreads: 1 });
  shutdown.register('./h.js', { isolate, timeout, ...(parts && { parts: () => parts }) });
  return shutdown;
}

const HEAD = `import fs from 'node:fs'; import net from 'node:net'; import zlib from 'node:zlib';
  const chain = (step, left) => left && step(() => chain(step, left - 1));
  const append = (next) => fs.appendFile('appended', 'line\\n', next);`;

/** Each leaves 200 lines to be written. */
const WRITES = {
  appendFile: 'export default () => void chain(append, 200)',
  'a promise of appendFile': `export default () =>
    void chain((next) => fs.promises.appendFile('appended', 'line\\n').then(next), 200)`,
  'readFile and writeFile': `export default () => {
    fs.writeFileSync('appended', '');
    chain((next) => fs.readFile('appended', (_, text) => fs.writeFile('appended', text + 'line\\n', next)), 200);
  }`,
  'writes with a timer between them':
    'export default () => void chain((next) => append(() => setTimeout(next, 1)), 200)',
  'promises of writes with a timer between them': `export default () => void (async () => {
    for (let count = 0; count < 200; count++) {
      await fs.promises.appendFile('appended', 'line\\n');
      await new Promise((resolve) => setTimeout(resolve, 2));
    }
  })()`,
  'writes with a compressor between them': `export default () => void chain((next) =>
      fs.appendFile('appended', 'line\\n'.repeat(40), () => zlib.gzip('x', next)), 5)`,
  'a write that is over before the next turn, and its chain': `export default () => {
    append(() => setTimeout(() => chain(append, 199), 5));
    for (const end = Date.now() + 100; Date.now() < end; );
  }`,
  'a write to a socket': `export default async () => {
    const server = net.createServer((peer) => {
      let bytes = 0;
      const read = () => peer.on('data', (chunk) => (bytes += chunk.length) === 2e7 && save());
      const save = () => fs.writeFileSync('appended', 'line\\n'.repeat(200));
      setTimeout(read, 200);
    });
    await new Promise((resolve) => server.listen('socket', resolve));
    net.connect('socket').write(Buffer.alloc(2e7));
  }`,
};

for (const isolate of ['thread', 'process']) {
  const run = (t, source, { args, files, ...rest } = {}) =>
    shutDown(t, withModule, {
      ...rest,
      args: { isolate, ...args },
      files: { 'h.js': `${HEAD}\n${source}`, ...files },
    });

  for (const [title, source] of Object.entries(WRITES)) {
    (title.includes('compressor') ? timed : test)(
      `${isolate}: ${title}, left under way, is waited for`,
      async (t) => {
        const result = await run(t, source);
        t.deepEqual([statuses(result), readLines(result).length], [{ h: 'ok' }, 200]);
      },
    );
  }

  test(`${isolate}: so is a write under the permission model`, async (t) => {
    const flags = [...PERMISSIONS, ...(isolate === 'process' ? ['--allow-child-process'] : [])];
    if (process.allowedNodeEnvironmentFlags.has('--allow-net')) flags.push('--allow-net');
    t.is(readLines(await run(t, WRITES.appendFile, { flags })).length, 200);
  });

  // Nothing reads the FIFO until the handler has returned.
  const BLOCKED = `import { execSync, spawn } from 'node:child_process';
    execSync('mkfifo fifo');
    fs.writeFile('fifo', 'x', () => fs.writeFileSync('appended', 'written\\n'));`;

  test(`${isolate}: so is a slow write that began as the module loaded`, async (t) => {
    const source = `${BLOCKED}
      export default () => void setTimeout(() => fs.openSync('fifo', 'r+'), 400)`;
    t.deepEqual(readLines(await run(t, source)), ['written']);
  });

  test(`${isolate}: writes that do not end in time are a timeout`, async (t) => {
    const source = `export default () => {
      for (let count = 0; count < 8; count++) chain(append, Infinity);
    }`;
    const { code, rows } = await run(t, source, { args: { timeout: 500 } });
    t.deepEqual([code, rows.h.status], [124, 'timeout']);
  });

  test(`${isolate}: an interval, an idle socket and a file call that threw hold nothing up`, async (t) => {
    const source = `export default async () => {
      process.on('beforeExit', () => console.log('beforeExit'));
      setInterval(() => {}, 5);
      await new Promise((resolve) => net.createServer(resolve).listen('socket', () => net.connect('socket')));
      // Only /proc shows that such a request will never call back.
      try { if (${!IS_PROC_HIDDEN}) fs.close(null, () => {}); } catch {}
      chain(append, 3);
    }`;
    const result = await run(t, source, {
      flags: ['-r', './preload.cjs'],
      files: { 'preload.cjs': 'setInterval(() => {}, 1000)' },
    });
    t.deepEqual([statuses(result), readLines(result).length, result.lines], [{ h: 'ok' }, 3, []]);
    t.true(result.ms < 5000);
  });

  test(`${isolate}: nor does an interval that a write's callback starts, and that uses a file`, async (t) => {
    const source = `export default () =>
      append(() => setInterval(() => fs.stat('.', () => {}), 15))`;
    const result = await run(t, source);
    t.deepEqual([statuses(result), result.ms < 5000], [{ h: 'ok' }, true]);
  });

  test(`${isolate}: each part's writes are waited for, and its timer lives on to the next`, async (t) => {
    const source = `let timer;
      export default async () => {
        timer ??= setInterval(() => timer.onTick?.(), 5);
        await new Promise((resolve) => (timer.onTick = resolve));
        chain(append, 50);
      }`;
    const result = await run(t, source, { args: { parts: [1, 2, 3, 4] } });
    t.deepEqual([statuses(result), readLines(result).length], [{ h: 'ok' }, 200]);
  });
}

test('a handler that fails with a write under way does not pass its thread on', async (t) => {
  const { lines } = await shutDown(
    t,
    ({ createShutdown }) => {
      const shutdown = createShutdown({ maxThreads: 1 });
      shutdown.register('./h.js', { export: 'fail' });
      shutdown.register('./h.js', { phase: 2 });
      return shutdown;
    },
    {
      files: {
        'h.js': `${HEAD}
          let hasFailed = false;
          export function fail() { hasFailed = true; chain(append, Infinity); throw new Error('no'); }
          export default () => console.log(String(hasFailed));`,
      },
    },
  );
  t.deepEqual(lines, ['false']);
});

test('a Blob that a module has read to its end holds nothing up, beside a busy pool', async (t) => {
  const source = `${HEAD}
    fs.writeFileSync('large', Buffer.alloc(1e6));
    export default async () => void (globalThis.kept = await new Response(await fs.openAsBlob('large')).text())`;
  const result = await shutDown(
    t,
    ({ createShutdown }) => {
      const fs = process.getBuiltinModule('fs');
      process.getBuiltinModule('child_process').execSync('mkfifo fifo');
      fs.readFile('fifo', () => {});
      const shutdown = createShutdown().on('end', () => fs.writeFileSync('fifo', ''));
      shutdown.register('./h.js');
      return shutdown;
    },
    { files: { 'h.js': source } },
  );
  t.deepEqual([result.code, statuses(result)], [0, { h: 'ok' }]);
});
