// The kill that needs none of our threads. test/integration/injected-faults.test.js breaks each step.
import {
  HAS_EXECVE,
  PERMISSIONS,
  readLines,
  runScript,
  shutDown,
  startService,
} from '../helpers/app.js';
import { eventually, isAlive } from '../helpers/child.js';
import test, { timed } from '../helpers/test.js';

const BLOCK = `require('child_process').execSync('sleep 20', { stdio: 'ignore' })`;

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
  t.is(code ?? signal, HAS_EXECVE ? 0 : 'SIGKILL');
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

timed('a quick, healthy shutdown starts no process', async (t) => {
  const program = ({ createShutdown, handlers, log }) => {
    process.getBuiltinModule('child_process').spawn = () => log('spawned');
    const shutdown = createShutdown();
    shutdown.register(handlers, { data: 'saved' });
    shutdown.register(() => {});
    process.on('exit', () =>
      log(
        'children:',
        process.getBuiltinModule('fs').readdirSync('/proc/self/task').map(readChildren).join(''),
      ),
    );
    function readChildren(id) {
      try {
        return process
          .getBuiltinModule('fs')
          .readFileSync(`/proc/self/task/${id}/children`, 'utf8');
      } catch {
        return '';
      }
    }
    return shutdown;
  };
  // On a busy machine a healthy watchdog can be slow to answer.
  const isQuiet = async () => (await shutDown(t, program)).lines.join() === 'saved,children: ';
  t.true(await eventually(isQuiet));
});

test('the killer goes when the process has', async (t) => {
  const app = await startService(t, ({ createShutdown, block, log }) => {
    const shutdown = createShutdown({ timeout: 20_000 });
    const fs = process.getBuiltinModule('fs');
    const readChildren = (id) => fs.readFileSync(`/proc/self/task/${id}/children`, 'utf8');
    shutdown.register(() => {
      let pid = '';
      while (!(pid = fs.readdirSync('/proc/self/task').map(readChildren).join(''))) block(10);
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
