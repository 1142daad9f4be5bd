// What an isolated child does to the temporary folder, and to our stdout and stderr.
import { spawnSync } from 'node:child_process';
import {
  NO_BACKGROUND_COMPILE,
  readLines,
  runScript,
  shutDown,
  startService,
  statuses,
} from '../helpers/app.js';
import { eventually } from '../helpers/child.js';
import { PROC } from '../helpers/proc.js';
import test, { timed } from '../helpers/test.js';

const MOUNT =
  'mkdir small && mount -t tmpfs -o size=8m small small && TMPDIR=$PWD/small exec "$0" "$@"';
const SMALL_TMP = ['unshare', '-m', 'sh', '-c', MOUNT];
const canMount =
  spawnSync('unshare', ['-m', 'mount', '-t', 'tmpfs', 'small', '/tmp'], { timeout: 5000 })
    .status === 0;
const inSmallTmp = canMount ? test : test.skip;

const withModule = (code) => ({
  'h.js': `import cp from 'node:child_process'; import fs from 'node:fs';
    export default async ({ data }) => { ${code} }`,
});

function isolated({ createShutdown, args: { bytes = 0, timeout, ...options } = {} }) {
  const shutdown = createShutdown({ timeout });
  shutdown.register('./h.js', { isolate: 'process', data: Buffer.alloc(bytes, 1), ...options });
  return shutdown;
}

inSmallTmp('our copy of the data leaves the handler its room (needs root)', async (t) => {
  const files = withModule("fs.writeFileSync('small/out', data); console.log('saved')");
  const result = await shutDown(t, isolated, { args: { bytes: 5e6 }, files, prefix: SMALL_TMP });
  t.like(result, { code: 0, lines: ['saved'] });
});

for (const bytes of [5e6, 1e7]) {
  inSmallTmp(
    `${bytes} bytes for afterDeath leave the application its room (needs root)`,
    async (t) => {
      const result = await runScript(
        t,
        async ({ createShutdown, handlers, args }) => {
          const shutdown = createShutdown();
          const options = { isolate: 'process', afterDeath: true, export: 'measure' };
          shutdown.register(handlers, { ...options, data: Buffer.alloc(args, 1) });
          await shutdown.ready();
          process.getBuiltinModule('fs').writeFileSync('small/own', Buffer.alloc(7e6));
        },
        { args: bytes, prefix: SMALL_TMP },
      );
      t.like(result, { code: 0, lines: [`got ${bytes}`] });
    },
  );
}

inSmallTmp(
  "a subprocess's output can be larger than the temporary folder (needs root)",
  async (t) => {
    const files = withModule("cp.execSync('head -c 20000000 /dev/zero', { stdio: 'inherit' })");
    const options = { files, prefix: SMALL_TMP, flags: NO_BACKGROUND_COMPILE };
    const { code, stdout } = await shutDown(t, isolated, options);
    t.deepEqual([code, stdout.length], [0, 'ready\n'.length + 2e7]);
  },
);

test("a subprocess's >/dev/stderr arrives, in order with the handler's own lines", async (t) => {
  const files = withModule(`console.error('first');
    cp.execSync('echo second >/dev/stderr', { stdio: 'inherit' }); console.error('third')`);
  const prefix = ['bash', '-c', 'exec "$0" "$@" 2> >(cat >&2)'];
  t.like(await shutDown(t, isolated, { files, prefix }), {
    code: 0,
    stderr: 'first\nsecond\nthird\n',
  });
});

test("a subprocess's output arrives after a death", async (t) => {
  const files = withModule("cp.execSync('echo sub', { stdio: 'inherit' })");
  t.like(await shutDown(t, isolated, { args: { afterDeath: true }, files, signal: 'SIGKILL' }), {
    lines: ['sub'],
  });
});

timed(
  'against a stalled reader, 300 MB of output cost neither the memory nor the handler',
  async (t) => {
    const files = withModule(`const line = Buffer.alloc(1e6, 'x');
    for (let count = 0; count < 300; count++) process.stdout.write(line);
    const peak = (pid) => /VmHWM:\\s+(\\d+)/.exec(fs.readFileSync('${PROC}/' + pid + '/status', 'utf8'))[1] / 1024;
    fs.writeFileSync('appended', String(Math.max(peak('self'), peak(process.ppid))))`);
    const options = { args: { timeout: 3000 }, files, flags: NO_BACKGROUND_COMPILE };
    const app = await startService(t, isolated, options);
    app.child.stdout.pause();
    void app.kill();
    const { code, ms } = await app.exited;
    t.deepEqual([code, ms < 3500, readLines(app)[0] < 150], [0, true, true]);
    t.regex(app.output.stderr, /\d+ bytes of a handler's output were dropped/);
  },
);

test('a reader that stalls, and comes back after the handler, gets all of its output', async (t) => {
  const files = withModule(
    "process.stdout.write('x'.repeat(2e6)); fs.writeFileSync('appended', 'done')",
  );
  const app = await startService(t, isolated, { files });
  app.child.stdout.pause();
  const done = app.kill();
  await eventually(() => readLines(app).length > 0);
  app.child.stdout.resume();
  t.is((await done).stdout.length, 'ready\n'.length + 2e6);
});

for (const [mode, flag] of [
  ['blocking', 0],
  ['non-blocking', 0o4000],
]) {
  test(`a child that stands ready leaves our stdout ${mode}`, async (t) => {
    const { lines } = await runScript(
      t,
      async ({ createShutdown, handlers, args, PROC }) => {
        const fs = process.getBuiltinModule('fs');
        if (args) process.stdout.write('');
        const shutdown = createShutdown({ triggers: [] });
        shutdown.register(handlers, { isolate: 'process' });
        await shutdown.ready();
        fs.writeSync(1, /flags:\s+(\d+)/.exec(fs.readFileSync(`${PROC}/self/fdinfo/1`, 'utf8'))[1]);
      },
      { args: flag },
    );
    t.is(Number.parseInt(lines[0], 8) & 0o4000, flag);
  });
}

test('a handler that reuses its buffer, with the reader stalled, has each write arrive as it was', async (t) => {
  const files = withModule(`const line = Buffer.alloc(1e5);
    for (const letter of 'abcdefghijklmnopqrst') process.stdout.write(line.fill(letter));
    fs.writeFileSync('appended', 'done')`);
  const app = await startService(t, isolated, { files });
  app.child.stdout.pause();
  const done = app.kill();
  await eventually(() => readLines(app).length > 0);
  app.child.stdout.resume();
  const expected = 'abcdefghijklmnopqrst'.replace(/./g, (letter) => letter.repeat(1e5));
  t.true((await done).stdout === `ready\n${expected}`);
});

for (const signal of ['SIGTERM', 'SIGKILL']) {
  test(`after ${signal}, a closed stdout does not kill a subprocess that prints`, async (t) => {
    const files = withModule(`cp.execSync('head -c 1000000 /dev/zero', { stdio: 'inherit' });
      fs.writeFileSync('appended', 'done')`);
    const app = await startService(t, isolated, { args: { afterDeath: true }, files });
    app.child.stdout.destroy();
    await app.kill(signal);
    await eventually(() => readLines(app).length > 0);
    t.deepEqual(readLines(app), ['done']);
  });
}

test('a large synchronous write to descriptor 1 arrives whole, after a log line too', async (t) => {
  const files = withModule("console.log('a'); fs.writeFileSync(1, 'x'.repeat(1e6))");
  const { code, stdout } = await shutDown(t, isolated, { files });
  t.deepEqual([code, stdout.length], [0, 'ready\na\n'.length + 1e6]);
});

test('stdout still works after a pipeline has ended it, or failed', async (t) => {
  const files = withModule(`const { pipeline } = await import('node:stream/promises');
    await pipeline(['a\\n'], process.stdout); await pipeline(['b\\n'], process.stdout);
    await pipeline(fs.createReadStream('missing'), process.stdout).catch(() => console.log('c'));
    await new Promise((resolve) => process.stdout.end('d\\n').once('close', resolve)); console.log('e')`);
  t.like(await shutDown(t, isolated, { files }), { code: 0, lines: ['a', 'b', 'c', 'd', 'e'] });
});

test('with stdout a file, a Node subprocess that prints and exits at once loses nothing', async (t) => {
  const files =
    withModule(`const script = 'for (let n = 0; n < 50000; n++) console.log(n); process.exit()';
    cp.execFileSync(process.execPath, ['-e', script], { stdio: 'inherit' }); fs.fsyncSync(1)`);
  const result = await runScript(
    t,
    ({ createShutdown }) =>
      void createShutdown({ timeout: 25_000 }).register('./h.js', { isolate: 'process' }),
    { files, prefix: ['sh', '-c', 'exec "$0" "$@" > appended'] },
  );
  t.deepEqual([result.code, readLines(result).length], [0, 50_000]);
});

test('where stdout and stderr are one file, their lines stay in order', async (t) => {
  const files = withModule("for (let n = 0; n < 200; n++) console[n % 2 ? 'log' : 'error'](n)");
  const prefix = ['sh', '-c', 'exec "$0" "$@" 2>&1'];
  t.deepEqual(
    (await shutDown(t, isolated, { files, prefix })).lines,
    Array.from({ length: 200 }, (_, n) => String(n)),
  );
});

test("with a slow reader, no line of the child's is mixed with one of the application's", async (t) => {
  const LOG = `for (let n = 0; n < 3000; n++) {
    console.log(JSON.stringify({ n, pad: 'x'.repeat(300) }));
    if (n % 100 === 0) await new Promise((resolve) => setTimeout(resolve, 5));
  }`;
  const app = await startService(
    t,
    async ({ createShutdown }) => {
      const shutdown = createShutdown({ timeout: 20_000 });
      shutdown.register('./h.js', { isolate: 'process' });
      const { pathToFileURL } = process.getBuiltinModule('url');
      shutdown.register((await import(pathToFileURL('h.js'))).default);
      return shutdown;
    },
    { files: withModule(LOG) },
  );
  app.child.stdout.on('data', () => {
    app.child.stdout.pause();
    setTimeout(() => app.child.stdout.resume(), 20);
  });
  t.is((await app.kill()).lines.map((line) => JSON.parse(line)).length, 6000);
});

for (const [mode, flag] of [
  ['blocking', 0],
  ['non-blocking', 0o4000],
]) {
  test(`a handler that prints, and its subprocess, leave our stdout ${mode}`, async (t) => {
    const files =
      withModule(`console.log('a'); if (data) cp.execSync('echo b', { stdio: 'inherit' });
      fs.writeFileSync('appended', fs.readFileSync('${PROC}/' + process.ppid + '/fdinfo/1'))`);
    const result = await runScript(
      t,
      async ({ createShutdown, args }) => {
        console.log('up');
        if (!args) process.getBuiltinModule('child_process').execSync('true', { stdio: 'inherit' });
        createShutdown().register('./h.js', { isolate: 'process', data: args });
      },
      { args: flag, files },
    );
    t.is(Number.parseInt(/flags:\s+(\d+)/.exec(readLines(result).join())[1], 8) & 0o4000, flag);
  });
}

for (const ending of ['process.exit()', 'a rescue']) {
  test(`a child that is at work as ${ending} begins has all of its output passed on`, async (t) => {
    const files = withModule(`fs.writeFileSync('begun', '');
      while (!fs.existsSync('stopped'));
      cp.execSync('head -c 3000000 /dev/zero', { stdio: 'inherit' })`);
    const result = await shutDown(
      t,
      ({ createShutdown, block, args }) => {
        const fs = process.getBuiltinModule('fs');
        const shutdown = createShutdown({ timeout: 6000 });
        shutdown.register('./h.js', { isolate: 'process', name: 'child' });
        shutdown.register(() => {}, { phase: 2, reserve: 2500 });
        setInterval(() => {
          if (!fs.existsSync('begun')) return;
          fs.writeFileSync('stopped', '');
          if (args === 'a rescue') block();
          else process.exit();
        }, 5);
        return shutdown;
      },
      { args: ending, files },
    );
    t.deepEqual([statuses(result).child, result.stdout.length], ['ok', 'ready\n'.length + 3e6]);
  });
}

test('what a child printed before a segfault arrives', async (t) => {
  const files =
    withModule(`console.log('last words'); await new Promise((done) => setTimeout(done, 50));
    process.kill(process.pid, 'SIGSEGV'); await new Promise(() => {})`);
  t.like(await shutDown(t, isolated, { files }), { code: 1, lines: ['last words'] });
});

const HIDE_MKFIFO =
  'for file in /usr/bin/mkfifo /bin/mkfifo; do mount --bind /dev/null $file; done; exec "$0" "$@"';

for (const signal of ['SIGTERM', 'SIGKILL']) {
  inSmallTmp(`without mkfifo, all output arrives after ${signal} (needs root)`, async (t) => {
    const files = withModule(`console.log(fs.fstatSync(1).isFile());
      cp.execSync('head -c 20000000 /dev/zero', { stdio: 'inherit' })`);
    const prefix = ['unshare', '-m', 'sh', '-c', HIDE_MKFIFO];
    const options = { args: { afterDeath: true }, files, prefix, signal };
    t.is((await shutDown(t, isolated, options)).stdout.length, 'ready\ntrue\n'.length + 2e7);
  });
}
