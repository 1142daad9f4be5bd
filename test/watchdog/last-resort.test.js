// The kill that needs none of our threads. test/integration/injected-faults.test.js breaks each step.
import childProcess from 'node:child_process';
import fs from 'node:fs';
import { basename, join } from 'node:path';
import { runInNewContext } from 'node:vm';
import { clock } from '../../src/runtime/clock.ts';
import { Risk } from '../../src/runtime/shared-state.ts';
import { LastResort } from '../../src/watchdog/last-resort.ts';
import {
  HAS_EXECVE,
  PERMISSIONS,
  readLines,
  ROOT,
  runScript,
  shutDown,
  startService,
} from '../helpers/app.js';
import { eventually, isAlive } from '../helpers/child.js';
import { IS_PROC_HIDDEN } from '../helpers/proc.js';
import test, { timed } from '../helpers/test.js';

const BLOCK = `require('child_process').execSync('sleep 20', { stdio: 'ignore' })`;

/** Runs a killer's script on a clock that jumps from timer to timer. Returns when it kills. */
function findKillTime(script, parent, startedAt) {
  let now = startedAt;
  let killedAt;
  const timers = [];
  const setTimeout = (callback, ms) => timers.push({ callback, at: now + Math.max(1, ms) });
  const process = {
    ppid: parent,
    hrtime: { bigint: () => BigInt(Math.round(now * 1e6)) },
    kill(pid, signal) {
      if (pid === parent && signal === 'SIGKILL') killedAt ??= now;
    },
  };
  runInNewContext(script, { process, setTimeout });
  for (let timer; (timer = timers.shift()) && now < startedAt + 60_000; timer.callback())
    now = timer.at;
  return killedAt;
}

for (const doubt of ['there is no watchdog', 'a function blocks', 'the signal has to wait']) {
  test(`where ${doubt}, the kill is set for 480 ms after the deadline`, async (t) => {
    const app = await startService(
      t,
      ({ createShutdown, block, log, args, PROC }) => {
        const fs = process.getBuiltinModule('fs');
        const now = () => Number(process.hrtime.bigint()) / 1e6;
        function read(file) {
          try {
            return fs.readFileSync(`${PROC}/${file}`, 'utf8');
          } catch {
            // A thread can end between the listing and the read.
            return '';
          }
        }
        const readChildren = (id) => read(`self/task/${id}/children`);
        let script;
        function awaitKiller() {
          for (; !script; block(10)) {
            const pid = fs.readdirSync(`${PROC}/self/task`).map(readChildren).join('').trim();
            script = pid && read(`${pid}/cmdline`).split('\0-e\0')[1]?.slice(0, -1);
          }
        }
        if (args === 'there is no watchdog')
          process.getBuiltinModule('worker_threads').Worker = undefined;
        process.on('SIGWINCH', () => {
          log('busy');
          if (args === 'the signal has to wait') awaitKiller();
        });
        const shutdown = createShutdown({ timeout: 20_000 });
        shutdown.register(({ timeLeft }) => {
          awaitKiller();
          const [before, left, after] = [now(), timeLeft(), now()];
          log(JSON.stringify({ script, before, left, after }));
        });
        return shutdown;
      },
      { args: doubt },
    );
    void app.kill('SIGWINCH');
    await app.waitFor(/^busy$/m);
    const { script, before, left, after } = JSON.parse((await app.kill()).lines[1]);
    // The deadline was `left` ms off at some moment between `before` and `after`.
    const from = findKillTime(script, app.child.pid, after) - left - 480;
    t.true(from > before - 1 && from < after + 2, `it is off by ${from - before} ms`);
  });
}

for (const [title, method, startAt, killAt] of [
  ['in doubt before the deadline, both kills come 480 ms after it', 'start', 100, 1480],
  ['as the deadline passes, both kills are set for 480 ms later', 'startIfLate', 1000, 1480],
  ['a process that was suspended past its deadline gets 300 ms', 'startIfLate', 9000, 9300],
]) {
  test(title, (t) => {
    const { spawn } = childProcess;
    const realClock = { ...clock };
    t.teardown(() => {
      childProcess.spawn = spawn;
      Object.assign(clock, realClock);
    });
    let script;
    childProcess.spawn = (_, args) => void (script = args.at(-1));
    clock.now = () => startAt;
    const lastResort = new LastResort();
    lastResort.setDeadline(1000);
    lastResort[method]();
    t.is(findKillTime(script, process.pid, startAt), killAt);
    // The watchdog's own kill, for where no process can start.
    clock.now = () => killAt - 1;
    t.false(lastResort.isDue);
    clock.now = () => killAt;
    t.true(lastResort.isDue);
  });
}

for (const [title, spare, act, expected] of [
  ['during a run, the last 31 tasks are kept for the handlers', 31, 'start', []],
  ['during a run, the killer starts with 32 tasks to spare', 32, 'start', ['spawn']],
  ['an exit that may hang gives its last tasks to the killer', 4, 'guardExit', ['spawn']],
  ['an exit that may hang relies on no killer that cannot come up', 3, 'guardExit', ['SIGKILL']],
]) {
  test(title, (t) => {
    const { spawn } = childProcess;
    const { existsSync, readFileSync } = fs;
    const kill = Reflect.get(process, 'kill');
    const texts = { cgroup: '0::/', 'pids.max': String(20 + spare), 'pids.current': '20' };
    const calls = [];
    const lastResort = new LastResort();
    const deadline = clock.now() + 9000;
    lastResort.setDeadline(deadline);
    childProcess.spawn = () => {
      calls.push('spawn');
      return { pid: 2 ** 30, on: () => ({ unref() {} }) };
    };
    fs.existsSync = (file) => basename(file) in texts;
    fs.readFileSync = (file) => texts[basename(file)];
    process.kill = (_, signal) => calls.push(signal);
    try {
      lastResort[act](Risk.seen, deadline);
    } finally {
      childProcess.spawn = spawn;
      Object.assign(fs, { existsSync, readFileSync });
      process.kill = kill;
    }
    t.deepEqual(calls, expected);
  });
}

for (const [title, source] of [
  ['cannot start', undefined],
  ['has died', 'process.exit()'],
  ['never comes up', BLOCK],
]) {
  test(`where the watchdog ${title}, a function that spins is killed on time`, async (t) => {
    const { signal, ms } = await shutDown(
      t,
      ({ createShutdown, block, args }) => {
        const threads = process.getBuiltinModule('worker_threads');
        const { Worker } = threads;
        threads.Worker = function (_, options) {
          return new Worker(args ?? JSON.parse('{'), options);
        };
        createShutdown({ timeout: 600 }).register(() => block());
      },
      { args: source },
    );
    t.is(signal, 'SIGKILL');
    t.true(ms > 600 && ms < 2500, `gone after ${ms} ms`);
  });
}

for (const started of ['before', 'after']) {
  for (const way of ['our exit', 'process.exit()']) {
    test(`a worker from ${started} createShutdown() in a native call does not hold ${way}`, async (t) => {
      const { signal, ms, report } = await shutDown(
        t,
        async ({ createShutdown, sleep, args }) => {
          const fs = process.getBuiltinModule('fs');
          const { Worker } = process.getBuiltinModule('worker_threads');
          const source = `require('child_process').execSync('touch in; sleep 20', { stdio: 'ignore' })`;
          if (args.started === 'before') new Worker(source, { eval: true });
          const shutdown = createShutdown({ timeout: 600 });
          if (args.started === 'after') new Worker(source, { eval: true });
          if (args.way === 'process.exit()') process.on('SIGTERM', () => process.exit());
          while (!fs.existsSync('in')) await sleep(10);
          return shutdown;
        },
        { args: { started, way } },
      );
      t.deepEqual([signal, report.reason.signal], ['SIGKILL', 'SIGTERM']);
      t.true(ms > 600 && ms < 2500, `gone after ${ms} ms`);
    });
  }
}

test('crypto work that nobody awaited does not hold the exit past the deadline', async (t) => {
  const { code, signal } = await shutDown(t, ({ createShutdown }) => {
    process.getBuiltinModule('crypto').pbkdf2('a', 'b', 2 ** 31 - 1, 64, 'sha512', () => {});
    return createShutdown({ timeout: 600 });
  });
  t.is(code ?? signal, HAS_EXECVE && !IS_PROC_HIDDEN ? 0 : 'SIGKILL');
});

test('under the permission model, the watchdog ends a main thread that beats and never exits', async (t) => {
  const { signal } = await shutDown(
    t,
    ({ createShutdown }) => {
      const shutdown = createShutdown({ timeout: 600 });
      const { peers } = globalThis[Symbol.for('lastrites.commons')];
      peers.add({ join: () => JSON.parse('{') });
      return shutdown;
    },
    { flags: PERMISSIONS },
  );
  t.is(signal, 'SIGKILL');
});

// A healthy shutdown does start the killer where a thread is short of CPU time: if the watchdog takes
// 20 ms to wake, the main thread misses 100 ms of beats, or some thread is busy for 10 ms at the exit.
// On the slow clock each of those is a second or more, so every run has to be quiet.
(IS_PROC_HIDDEN ? test.skip : test)(
  'a quick, healthy shutdown starts no process (needs /proc)',
  async (t) => {
    const program = ({ createShutdown, handlers, sleep, log, PROC }) => {
      const fs = process.getBuiltinModule('fs');
      const shutdown = createShutdown();
      shutdown.register(handlers, { data: 'saved' });
      // Long enough for the watchdog to look at the heartbeat.
      shutdown.register(() => sleep(100));
      process.on('exit', () =>
        log('children:', fs.readdirSync(`${PROC}/self/task`).map(readChildren).join('')),
      );
      function readChildren(id) {
        try {
          return fs.readFileSync(`${PROC}/self/task/${id}/children`, 'utf8');
        } catch {
          return '';
        }
      }
      return shutdown;
    };
    const flags = ['--require', join(ROOT, 'test/fixtures/slow-clock.cjs')];
    for (let run = 0; run < 3; run++) {
      const result = await shutDown(t, program, { flags });
      t.deepEqual(readLines(result, 'spawned'), []);
      t.like(result, { code: 0, stdout: 'ready\nsaved\nchildren: \n' });
    }
  },
);

test('the killer goes when the process has', async (t) => {
  const app = await startService(t, ({ createShutdown, block, log, PROC }) => {
    const shutdown = createShutdown({ timeout: 20_000 });
    const fs = process.getBuiltinModule('fs');
    const readChildren = (id) => fs.readFileSync(`${PROC}/self/task/${id}/children`, 'utf8');
    shutdown.register(() => {
      let pid = '';
      while (!(pid = fs.readdirSync(`${PROC}/self/task`).map(readChildren).join(''))) block(10);
      log(pid);
    });
    return shutdown;
  });
  const { code, lines } = await app.kill();
  t.is(code, 0);
  t.true(await eventually(() => !isAlive(Number(lines[0]))));
});

test("one instance's killer does not cut another's longer deadline", async (t) => {
  const result = await runScript(t, async ({ createShutdown, block, sleep, log }) => {
    const [short, long] = [1000, 9000].map((timeout) => createShutdown({ timeout }));
    short.register(() => block(300));
    long.register(() => sleep(2000).then(() => log('saved')));
    await Promise.all([short.ready(), long.ready()]);
    await short.exit();
  });
  t.like(result, { code: 0, lines: ['saved'] });
});

for (const path of ['a signal', 'process.exit()', 'a rescue']) {
  test(`after ${path}, a kill near the deadline leaves a provisional report`, async (t) => {
    const app = await startService(
      t,
      ({ createShutdown, block, args }) => {
        const shutdown = createShutdown({ timeout: 2000 });
        shutdown.register(() => args === 'a rescue' && block(), { name: 'first' });
        shutdown.register('./kill.js', { name: 'open', phase: 2, reserve: 1000 });
        if (args === 'process.exit()') process.on('SIGTERM', () => process.exit());
        return shutdown;
      },
      {
        args: path,
        files: {
          'kill.js': `import { existsSync } from 'node:fs';
            export default () => {
              while (!existsSync('report.json'));
              process.kill(process.pid, 'SIGKILL');
            };`,
        },
      },
    );
    t.like(await app.kill(), {
      signal: 'SIGKILL',
      report: { status: 'timeout', exitCode: 124, provisional: true },
      rows: {
        first: { status: path === 'a rescue' ? 'timeout' : 'ok' },
        open: { status: 'timeout', attempts: 1 },
      },
    });
  });
}

for (const reportFile of ['report.json', '/dev/stdout']) {
  timed(
    `a run that succeeds near the deadline leaves only its final report in ${reportFile}`,
    async (t) => {
      const result = await runScript(
        t,
        ({ createShutdown, block, args }) => {
          const shutdown = createShutdown({ timeout: 1000, reportFile: args });
          shutdown.register(({ timeLeft }) => block(timeLeft() - 240));
          shutdown.register(() => {});
        },
        { args: reportFile, prefix: ['sh', '-c', 'exec "$0" "$@" >>log'] },
      );
      const saved = readLines(result, reportFile === 'report.json' ? reportFile : 'log');
      t.is(result.code, 0);
      t.deepEqual(
        saved.map((line) => JSON.parse(line).status),
        ['ok'],
      );
    },
  );
}
