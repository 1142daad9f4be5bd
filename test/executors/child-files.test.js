// What an isolated child does to the temporary folder, and to our stdout and stderr.
import { spawnSync } from 'node:child_process';
import { readLines, runScript, shutDown, startService } from '../helpers/app.js';
import { eventually } from '../helpers/child.js';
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
    const { code, stdout } = await shutDown(t, isolated, { files, prefix: SMALL_TMP });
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
    const peak = (pid) => /VmHWM:\\s+(\\d+)/.exec(fs.readFileSync('/proc/' + pid + '/status', 'utf8'))[1] / 1024;
    fs.writeFileSync('appended', String(Math.max(peak('self'), peak(process.ppid))))`);
    const app = await startService(t, isolated, { args: { timeout: 3000 }, files });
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
      async ({ createShutdown, handlers, args }) => {
        const fs = process.getBuiltinModule('fs');
        if (args) process.stdout.write('');
        const shutdown = createShutdown({ triggers: [] });
        shutdown.register(handlers, { isolate: 'process' });
        await shutdown.ready();
        fs.writeSync(1, /flags:\s+(\d+)/.exec(fs.readFileSync('/proc/self/fdinfo/1', 'utf8'))[1]);
      },
      { args: flag },
    );
    t.is(Number.parseInt(lines[0], 8) & 0o4000, flag);
  });
}
