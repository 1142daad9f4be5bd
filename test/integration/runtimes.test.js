// Smoke tests on what is not Node for Linux.
import test from 'ava';
import { spawnSync } from 'node:child_process';
import { closeSync, existsSync, openSync } from 'node:fs';
import { join } from 'node:path';
import { bin, createFolder, HEAVY, readLines } from '../helpers/app.js';
import { startChild } from '../helpers/child.js';
import { createPackedProject } from '../helpers/packed.js';

const FLUSH = "export default ({ data }) => console.log('flushed ' + data);";

/** Each is the body of a program, the lines that it prints, and its exit code. */
const SMOKE = {
  'a function, a thread and a child run': [
    `shutdown.register(() => console.log('function'));
    shutdown.register(flush, { phase: 2, data: 'thread' });
    shutdown.register(flush, { phase: 3, data: 'child', isolate: 'process' });`,
    ['function', 'flushed thread', 'flushed child'],
    0,
  ],
  'a spinning module is terminated': [
    `shutdown.register(new URL('./spin.mjs', import.meta.url), { timeout: 300 });
    shutdown.register(flush, { phase: 2, data: 'after' });`,
    ['flushed after'],
    124,
  ],
  'a stuck main thread is rescued': [
    `shutdown.register(() => { for (;;); });
    shutdown.register(flush, { phase: 2, reserve: 2500, data: 'rescued' });`,
    ['flushed rescued'],
    124,
  ],
};

const AGE = 'await new Promise((resolve) => setTimeout(resolve, 4000))';
const SPIN = "new URL('./spin.mjs', import.meta.url)";
/** The time of day is an hour behind as lastrites loads, until `movedBy` is changed. */
const WRONG_DATE = 'let movedBy = -3.6e6; const { now } = Date; Date.now = () => now() + movedBy;';

/** Each is the body of a program that overruns, and the ways in which it may end. */
const LATE = {
  'a stuck main thread': ['shutdown.register(() => { for (;;); })', ['SIGKILL']],
  // On a crowded machine the kill can come before the exit.
  'a spinning module': [`shutdown.register(${SPIN})`, [124, 'SIGKILL']],
  'a spinning child': [`shutdown.register(${SPIN}, { isolate: 'process' })`, [124, 'SIGKILL']],
  'a stuck main thread and no watchdog': [
    `process.getBuiltinModule('node:worker_threads').Worker = undefined;
    await shutdown.dispose();
    createShutdown({ timeout: 1000 }).register(() => { for (;;); })`,
    ['SIGKILL'],
  ],
};

function createSmoke(t, body, send, options = '', prelude = '') {
  return createPackedProject(
    t,
    {
      'flush.mjs': FLUSH,
      'spin.mjs': 'export default () => { for (;;); }',
      'left.mjs': 'export default ({ timeLeft }) => console.log(Date.now() + timeLeft());',
      'app.mjs': `${prelude}
        const { createShutdown } = await import('lastrites');
        const shutdown = createShutdown({ timeout: 4000, ${options} });
        const flush = new URL('./flush.mjs', import.meta.url);
        ${body}
        await shutdown.ready();
        setInterval(() => {}, 1000);
        ${send};`,
    },
    { tools: false },
  );
}

const RUNTIMES = {
  Bun: [bin('bun', HEAVY), '--no-install'],
  Deno: [bin('deno', HEAVY), 'run', '-A', '--node-modules-dir=manual'],
};
const QUIET = { DO_NOT_TRACK: '1', BUN_ENABLE_CRASH_REPORTING: '0', DENO_NO_UPDATE_CHECK: '1' };

for (const [runtime, command] of Object.entries(RUNTIMES)) {
  for (const [title, [body, lines, code]] of Object.entries(SMOKE)) {
    test(`${runtime}: ${title}`, async (t) => {
      const cwd = createSmoke(t, body, "process.kill(process.pid, 'SIGTERM')");
      const result = await startChild(t, [...command, 'app.mjs'], {
        cwd,
        env: QUIET,
        guard: 12_000,
      }).done;
      // Neither lets a thread reach into the main one, so the watchdog has to kill it.
      const ending = title.includes('rescued') ? 'SIGKILL' : code;
      t.deepEqual([result.lines, result.code ?? result.signal], [lines, ending], result.stderr);
    });
  }

  for (const [title, [body, endings]] of Object.entries(LATE)) {
    test(`${runtime}: a deadline of 1 s holds after 4 s of uptime, with ${title}`, async (t) => {
      const cwd = createSmoke(t, body, "console.log('ready')", 'timeout: 1000', `${AGE};`);
      const app = startChild(t, [...command, 'app.mjs'], { cwd, env: QUIET });
      await app.waitFor('ready');
      const { code, signal, ms, stderr } = await app.kill();
      t.true(endings.includes(code ?? signal), `${code ?? signal}: ${stderr}`);
      t.true(ms > 900 && ms < 3000, `gone after ${ms} ms`);
    });
  }

  for (const [title, setTime] of [
    ['', ''],
    [', after the time of day was set', 'movedBy = 0'],
  ]) {
    test(`${runtime}: threads and children have the same time left${title}`, async (t) => {
      const body = `${AGE}; ${setTime};
        const left = new URL('./left.mjs', import.meta.url);
        shutdown.register(({ timeLeft }) => console.log(Date.now() + timeLeft()));
        shutdown.register(left);
        shutdown.register(left, { isolate: 'process' });`;
      const send = "process.kill(process.pid, 'SIGTERM')";
      const cwd = createSmoke(t, body, send, '', setTime && WRONG_DATE);
      const { lines, stderr } = await startChild(t, [...command, 'app.mjs'], { cwd, env: QUIET })
        .done;
      const deadlines = lines.map(Number);
      t.is(deadlines.length, 3, stderr);
      t.true(Math.max(...deadlines) - Math.min(...deadlines) < 200, String(deadlines));
    });
  }

  test(`${runtime}: a node:http server is drained`, async (t) => {
    const body = `const server = (await import('node:http')).createServer((request, response) => {
        console.log('begun');
        setTimeout(() => response.end('done'), 1200);
      });
      shutdown.register((await import('lastrites/http')).drain(server));`;
    const cwd = createSmoke(
      t,
      body,
      "server.listen(0, '127.0.0.1', () => console.log('port ' + server.address().port))",
    );
    const app = startChild(t, [...command, 'app.mjs'], { cwd, env: QUIET });
    const answer = fetch(`http://127.0.0.1:${(await app.waitFor(/port (\d+)/))[1]}`).then(
      (response) => response.text(),
    );
    await app.waitFor('begun');
    const [text, { code, stderr }] = await Promise.all([answer, app.kill()]);
    t.deepEqual([text, code, stderr], ['done', 0, '']);
  });
}

// .ci/run installs Wine and Node's Windows build, and names the latter.
const { WINDOWS_NODE = '' } = process.env;
const underWine = existsSync(WINDOWS_NODE) ? test : test.skip;
let wine;

test.before(() => {
  if (!existsSync(WINDOWS_NODE)) return;
  const WINEPREFIX = createFolder({ teardown: (remove) => process.on('exit', remove) });
  wine = { WINEPREFIX, WINEDEBUG: '-all', WINEDLLOVERRIDES: 'mscoree,mshtml=' };
  const options = { env: { ...process.env, ...wine }, stdio: 'ignore', timeout: 150_000 };
  spawnSync('sh', ['-c', 'winecfg -v win10 && wineserver -w'], options);
});

test.after.always(() => {
  if (wine) spawnSync('wineserver', ['-k'], { env: { ...process.env, ...wine } });
});

/** Unix pipes fail there with EBADF, so the output goes to files. */
async function runOnWindows(t, cwd) {
  const stdio = [
    openSync(join(cwd, 'app.mjs')),
    ...['out', 'err'].map((name) => openSync(join(cwd, name), 'w')),
  ];
  const { code } = await startChild(t, ['wine', WINDOWS_NODE, 'app.mjs'], {
    cwd,
    env: wine,
    stdio,
    guard: 60_000,
  }).done;
  for (const fd of stdio) closeSync(fd);
  t.log(...readLines({ cwd }, 'err'));
  return [readLines({ cwd }, 'out'), code];
}

for (const [title, [body, lines, code]] of Object.entries(SMOKE)) {
  underWine(`Windows under Wine, on SIGBREAK: ${title}`, async (t) => {
    t.deepEqual(await runOnWindows(t, createSmoke(t, body, "process.emit('SIGBREAK')")), [
      lines,
      code,
    ]);
  });
}

for (const signal of ['SIGINT', 'SIGHUP']) {
  underWine(
    `Windows under Wine: reraise exits 0 after ${signal}, and adeiu has its defaults`,
    async (t) => {
      const body =
        "(await import('lastrites/adeiu')).default(() => {})(); shutdown.register(() => console.log('ran'));";
      t.deepEqual(
        await runOnWindows(t, createSmoke(t, body, `process.emit('${signal}')`, 'reraise: true')),
        [['ran'], 0],
      );
    },
  );
}
