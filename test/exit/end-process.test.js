import { spawnSync } from 'node:child_process';
import { readFileSync } from 'node:fs';
import {
  HAS_EXECVE,
  PERMISSIONS,
  startApp,
  readLines,
  runScript,
  shutDown,
  startService,
} from '../helpers/app.js';
import { eventually } from '../helpers/child.js';
import { IS_PROC_HIDDEN, PROC } from '../helpers/proc.js';
import test, { timed } from '../helpers/test.js';

/** Each way in which process.exit() would hang, and the code that the run deserves. */
const CODES = { thread: 124, read: 0, crypto: 124, spin: 124, native: 124 };

async function unjoinable({ createShutdown, faults, block, log, args }) {
  const { execFileSync } = process.getBuiltinModule('child_process');
  const shutdown = createShutdown({ timeout: args === 'spin' || args === 'native' ? 600 : 9000 });
  const { pbkdf2 } = process.getBuiltinModule('crypto');
  if (args === 'thread') shutdown.register(faults, { export: 'waitsOnFifo', timeout: 300 });
  if (args === 'spin') shutdown.register(() => block());
  if (args === 'native') shutdown.register((await import(faults)).waitsOnFifo);
  if (args === 'crypto') {
    shutdown.register(
      () => new Promise((resolve) => pbkdf2('a', 'b', 2 ** 31 - 1, 64, 'sha512', resolve)),
      { timeout: 100 },
    );
  }
  if (args === 'read') {
    execFileSync('mkfifo', ['fifo']);
    process.getBuiltinModule('fs').readFile('fifo', () => {});
  }
  process.on('exit', (code) => log('exit', code));
  return shutdown;
}

for (const kind of ['thread', 'read', 'crypto']) {
  test(`a ${kind} that cannot be joined does not hold the exit`, async (t) => {
    const { code, signal, lines, ms } = await shutDown(t, unjoinable, { args: kind });
    t.is(code ?? signal, HAS_EXECVE ? CODES[kind] : 'SIGKILL');
    t.deepEqual(lines, [`exit ${CODES[kind]}`]);
    t.true(ms < 3000);
  });
}

for (const [title, successor] of [
  ['a shell, which leaves a repeated signal the least time', '/bin/sh'],
  ['Node, where there is no shell', process.execPath],
]) {
  (HAS_EXECVE ? test : test.skip)(
    `the process is replaced by ${title} (needs execve)`,
    async (t) => {
      const spy = `
      const fs = require('fs');
      const { execve } = process;
      process.execve = (file, ...rest) => (fs.writeSync(1, file), execve(file, ...rest));
      const { accessSync } = fs;
      if (${successor !== '/bin/sh'})
        fs.accessSync = (file, mode) => accessSync(file === '/bin/sh' ? 'missing' : file, mode);`;
      const options = { args: 'thread', files: { 'spy.cjs': spy }, flags: ['-r', './spy.cjs'] };
      const { code, lines } = await shutDown(t, unjoinable, options);
      t.deepEqual([code, lines], [124, ['exit 124', successor]]);
    },
  );
}

const UNSHARE = ['unshare', '-pf', '--kill-child'];
const canUnshare = spawnSync(UNSHARE[0], [...UNSHARE.slice(1), 'true']).status === 0;
const asPid1 = canUnshare ? test : test.skip;

for (const kind of ['clean', 'thread', 'read', 'spin', 'native']) {
  asPid1(`as PID 1 (needs unshare), the process ends on time: ${kind}`, async (t) => {
    const app = await startService(t, unjoinable, { args: kind, prefix: UNSHARE });
    const { pid } = app.child;
    const start = performance.now();
    process.kill(Number(readFileSync(`${PROC}/${pid}/task/${pid}/children`, 'utf8')), 'SIGTERM');
    const { code, signal, report } = await app.done;
    t.is(report.exitCode, CODES[kind] ?? 0);
    const isFatal = kind === 'native' || (!HAS_EXECVE && (kind === 'thread' || kind === 'read'));
    if (isFatal) t.regex(signal, /^SIG/);
    else t.is(code, report.exitCode);
    t.true(performance.now() - start < 4000);
  });
}

(HAS_EXECVE && !IS_PROC_HIDDEN ? test : test.skip)(
  'crypto work that nobody awaited does not hold the exit (needs execve and /proc)',
  async (t) => {
    const result = await shutDown(t, ({ createShutdown }) => {
      process.getBuiltinModule('crypto').pbkdf2('a', 'b', 2 ** 31 - 1, 64, 'sha512', () => {});
      return createShutdown();
    });
    t.like(result, { code: 0, stderr: '' });
  },
);

test('a function that never settles keeps the exact code on every Node', async (t) => {
  const { code } = await shutDown(
    t,
    ({ createShutdown, never }) => void createShutdown({ timeout: 200 }).register(never),
  );
  t.is(code, 124);
});

test('a file request that is merely under way costs nothing', async (t) => {
  const result = await shutDown(t, ({ createShutdown }) => {
    const again = () => process.getBuiltinModule('fs').stat('.', again);
    again();
    return createShutdown();
  });
  t.like(result, { code: 0 });
});

for (const ending of ['by itself', 'with process.exit']) {
  test(`after run() has abandoned a thread, a script still ends ${ending}`, async (t) => {
    const { code, signal, lines } = await runScript(
      t,
      async ({ createShutdown, faults, log, args }) => {
        const shutdown = createShutdown({ triggers: [] });
        shutdown.register(faults, { export: 'waitsOnFifo', timeout: 300 });
        process.on('exit', (exitCode) => log('exit', exitCode));
        process.exitCode = (await shutdown.run()).exitCode;
        await shutdown.dispose();
        if (args !== 'by itself') process.exit();
      },
      { args: ending },
    );
    t.deepEqual([code ?? signal, lines], [HAS_EXECVE ? 124 : 'SIGKILL', ['exit 124']]);
  });
}

for (const way of ['a signal', 'the natural end', 'process.exit()', 'process.exit() in the run']) {
  for (const add of ['on', 'prependListener']) {
    test(`an exit listener (${add}) that throws after ${way} exits 1`, async (t) => {
      const { code, stderr } = await runScript(
        t,
        ({ createShutdown, args }) => {
          createShutdown({ timeout: 2000 });
          process[args.add]('exit', () => JSON.parse('{'));
          if (args.way === 'the natural end') return;
          setInterval(() => {}, 1e6);
          if (args.way.endsWith('run')) process.on('SIGTERM', () => process.exit(0));
          if (args.way === 'process.exit()') setTimeout(() => process.exit(0));
          else process.kill(process.pid, 'SIGTERM');
        },
        { args: { way, add } },
      );
      t.regex(stderr, /SyntaxError/);
      t.is(code, 1);
    });
  }
}

test('after an exit listener has thrown, the next is called and the report is corrected', async (t) => {
  const result = await shutDown(t, ({ createShutdown, log }) => {
    process.on('exit', () => JSON.parse('{')).on('exit', (code) => log('next', code));
    return createShutdown();
  });
  t.like(result, { code: 1, lines: ['next 1'], report: { exitCode: 1 } });
});

test("an exit listener's own process.exit() does not hang on a thread", async (t) => {
  const { code, signal } = await shutDown(t, ({ createShutdown, faults }) => {
    createShutdown().register(faults, { export: 'waitsOnFifo', timeout: 200 });
    process.on('exit', () => process.exit(7));
  });
  t.is(code ?? signal, HAS_EXECVE ? 7 : 'SIGKILL');
});

for (const [kind, ending] of [
  ['a parked read', 'SIGKILL'],
  // Only /proc shows that it has left no job to hang the exit.
  ['a promise that never settles', IS_PROC_HIDDEN ? 'SIGKILL' : 124],
]) {
  test(`under the permission model, ${kind} does not hold the exit`, async (t) => {
    const app = await startService(
      t,
      ({ createShutdown, never, args }) => {
        const { readFile } = process.getBuiltinModule('fs/promises');
        createShutdown().register(args ? () => readFile('fifo') : never, { timeout: 100 });
      },
      {
        args: kind === 'a parked read',
        flags: PERMISSIONS,
      },
    );
    spawnSync('mkfifo', ['fifo'], { cwd: app.cwd });
    const { code, signal, ms } = await app.kill();
    t.is(code ?? signal, ending);
    t.true(ms < 3000);
  });
}

/** Ends in one of the ways that pass Node's own exit by. */
function bypassExit({ createShutdown, handlers, never, log, args }) {
  const shutdown = createShutdown({ reraise: true, reporter: false });
  const { pbkdf2Sync } = process.getBuiltinModule('crypto');
  if (process.stdin.isTTY) process.stdin.setRawMode(true);
  log('started');
  if (args === 'execve') shutdown.register(never, { timeout: 300 });
  if (args === 'the watchdog') {
    shutdown.register(() => pbkdf2Sync('a', 'b', 2 ** 31 - 1, 64, 'sha512'));
    // This brings the rescue well ahead of the last resort, which restores nothing.
    shutdown.register(handlers, { export: 'append', phase: 2, reserve: 8000 });
  }
  setInterval(() => {}, 1e6);
  process.kill(process.pid, 'SIGTERM');
}

const hasScript = spawnSync('script', ['--version']).status === 0;

for (const way of ['reraise', 'execve', 'the watchdog']) {
  const options = { args: way, isService: false };
  const declare = way === 'the watchdog' ? timed : test;

  declare(`a shared pipe is blocking again after an exit by ${way}`, async (t) => {
    const command = [
      'sh',
      '-c',
      `{ "$0" app.js; grep flags ${PROC}/self/fdinfo/1; } | cat`,
      process.execPath,
    ];
    const { stdout } = await startApp(t, bypassExit, { ...options, command }).done;
    t.is(Number.parseInt(/^started\nflags:\s+(\d+)/.exec(stdout)[1], 8) & 0o4000, 0);
  });

  // The watchdog changes a terminal only if /proc shows that the process is in the foreground.
  (hasScript && !(IS_PROC_HIDDEN && way === 'the watchdog') ? declare : test.skip)(
    `a terminal is not left raw by ${way} (needs script)`,
    async (t) => {
      const command = ['script', '-qec', `"${process.execPath}" app.js; stty -a`, '/dev/null'];
      const stdio = ['pipe', 'pipe', 'pipe'];
      const { stdout } = await startApp(t, bypassExit, {
        ...options,
        command,
        stdio,
        env: { SHELL: '/bin/sh' },
      }).done;
      t.regex(stdout, /started[^]* icanon .* echo /);
    },
  );
}

(hasScript ? test : test.skip)(
  'a terminal that closes gives a clean run and exit 0 (needs script)',
  async (t) => {
    const shell = `trap '' HUP; "${process.execPath}" app.js; echo $? >appended`;
    const app = await startService(
      t,
      ({ createShutdown, log }) => {
        createShutdown().register(() => log('to nobody'));
        log('pid', process.pid);
      },
      {
        command: ['script', '-qec', shell, '/dev/null'],
        stdio: ['pipe', 'pipe', 'pipe'],
        env: { SHELL: '/bin/sh' },
      },
    );
    const pid = Number((await app.waitFor(/pid (\d+)/))[1]);
    await app.kill('SIGKILL');
    // The shell leads the session, and ignores the hang-up.
    process.kill(pid, 'SIGHUP');
    await eventually(() => readLines(app).length > 0);
    t.deepEqual(readLines(app), ['0']);
  },
);

test("an 'exit' event that was merely emitted costs no listener the real one", async (t) => {
  const { lines } = await shutDown(t, ({ createShutdown, log }) => {
    createShutdown();
    process.emit('exit', 0);
    process.on('exit', () => log('exit'));
  });
  t.deepEqual(lines, ['exit']);
});

test('an idle thread that is slow to stop is not taken for one in a native call', async (t) => {
  const result = await shutDown(t, ({ createShutdown, handlers, sleep }) => {
    const { prototype } = process.getBuiltinModule('worker_threads').Worker;
    const terminate = Reflect.get(prototype, 'terminate');
    prototype.terminate = function () {
      return sleep(300).then(() => terminate.call(this));
    };
    const shutdown = createShutdown();
    shutdown.register(handlers, { data: 'saved' });
    return shutdown;
  });
  t.like(result, { code: 0, lines: ['saved'], stderr: '' });
});
