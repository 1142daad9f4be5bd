import {
  PERMISSIONS,
  readLines,
  runScript,
  shutDown,
  startService,
  statuses,
} from '../helpers/app.js';
import { eventually } from '../helpers/child.js';
import test, { timed } from '../helpers/test.js';

for (const isolate of ['thread', 'process']) {
  for (const when of ['at the signal', 'while the module runs']) {
    test(`${isolate}: a neighbour's process.exit(0) ${when} costs no handler`, async (t) => {
      const result = await shutDown(
        t,
        ({ createShutdown, handlers, log, args }) => {
          const shutdown = createShutdown();
          const options = {
            export: 'appendLater',
            isolate: args.isolate,
            data: () => ({ ms: 400 }),
          };
          shutdown.register(handlers, { name: 'slow', ...options });
          shutdown.register(async () => log('function'), { name: 'later', phase: 2 });
          process.on('exit', (code) => log('exit', code));
          process.on('SIGTERM', () =>
            args.isLate ? setTimeout(() => process.exit(0), 200) : process.exit(0),
          );
          return shutdown;
        },
        { args: { isolate, isLate: when !== 'at the signal' } },
      );
      t.regex(
        result.stderr,
        when === 'at the signal' ? /^$/ : /^lastrites: "slow" .*afterApp.*\n$/,
      );
      t.like(result, {
        code: 0,
        report: { status: 'ok' },
        rows: { slow: { attempts: 1 } },
      });
      t.deepEqual(readLines(result), ['SIGTERM']);
      t.deepEqual(result.lines, ['begun', 'done', 'function', 'exit 0']);
    });
  }
}

test('a function that process.exit(0) cuts off is no success, and is named', async (t) => {
  const result = await shutDown(t, ({ createShutdown, handlers, sleep }) => {
    const shutdown = createShutdown();
    shutdown.register(() => sleep(5000), { name: 'slow' });
    shutdown.register(handlers, { name: 'flush', phase: 2, data: 'saved' });
    process.on('SIGTERM', () => setTimeout(() => process.exit(0), 50));
  });
  t.like(result, { code: 1, lines: ['saved'], report: { exitCode: 1 } });
  t.regex(result.stderr, /failed +slow .*process\.exit\(\) was called\n/);
});

for (const warm of [true, false]) {
  test(`'exit' as a trigger runs the plan in phase order (warm: ${warm})`, async (t) => {
    const result = await runScript(
      t,
      ({ createShutdown, handlers, log, args }) => {
        const shutdown = createShutdown({ triggers: ['exit'], warm: args });
        shutdown.register(({ reason }) => log(reason.event), { phase: 0 });
        shutdown.register(handlers, { export: 'appendLater' });
        shutdown.register(() => log('last'), { phase: 2 });
        process.exit(3);
      },
      { args: warm },
    );
    t.like(result, { code: 3, stderr: '', report: { status: 'ok', exitCode: 3 } });
    t.deepEqual(result.lines, ['exit', 'begun', 'done', 'last']);
  });
}

test('inside the exit, each kind of function gets its true outcome', async (t) => {
  const result = await runScript(t, ({ createShutdown, sleep }) => {
    const shutdown = createShutdown({ triggers: [] });
    const functions = {
      settled: async () => '<pending>',
      pending: () => sleep(1),
      rejected: async () => JSON.parse('{'),
      throws: () => JSON.parse('{'),
      exits: () => process.exit(0),
      last() {},
    };
    for (const fn of Object.values(functions)) shutdown.register(fn, { on: 'exit' });
    process.exit();
  });
  t.deepEqual(statuses(result), {
    settled: 'ok',
    pending: 'failed',
    rejected: 'failed',
    throws: 'failed',
    exits: 'failed',
    last: 'ok',
  });
  t.regex(result.rows.rejected.error.message, /SyntaxError/);
  t.is(result.code, 1);
});

for (const hog of ['function', 'module', 'exit listener']) {
  timed(
    `inside the exit, a ${hog} that spins costs neither the flush nor the deadline`,
    async (t) => {
      const result = await shutDown(
        t,
        ({ createShutdown, handlers, faults, block, args }) => {
          const shutdown = createShutdown({ timeout: 1500 });
          if (args === 'function') shutdown.register(() => block());
          if (args === 'module') shutdown.register(faults, { export: 'spins' });
          if (args === 'exit listener') process.on('exit', () => block());
          shutdown.register(handlers, { phase: 2, reserve: 600, data: () => 'saved' });
          process.on('SIGTERM', () => process.exit(0));
          return shutdown;
        },
        { args: hog },
      );
      t.like(result, { code: 124, lines: ['saved'], report: { exitCode: 124 } });
      t.true(result.ms < 2500);
    },
  );
}

test('a module that was running is retried, and one that dies is seen to', async (t) => {
  const result = await runScript(
    t,
    async ({ createShutdown }) => {
      const shutdown = createShutdown();
      shutdown.register('./late.js', { name: 'flaky', retries: 1 });
      shutdown.register('./late.js', { name: 'dies', data: 'exit' });
      await shutdown.ready();
      void shutdown.run();
      setTimeout(() => process.exit(), 50);
    },
    {
      files: {
        'late.js': `export default async ({ data, attempt }) => {
          await new Promise((resolve) => setTimeout(resolve, 200));
          if (data) process.exit(0);
          if (attempt === 1) throw new Error('not yet');
        }`,
      },
    },
  );
  t.like(result, {
    code: 1,
    rows: { flaky: { status: 'ok', attempts: 2 }, dies: { status: 'crashed' } },
  });
});

test('every instance finishes, and the exit needs no inspector', async (t) => {
  const result = await runScript(
    t,
    ({ createShutdown, handlers }) => {
      for (const data of ['a', 'b'])
        createShutdown({ triggers: ['exit'] }).register(handlers, {
          export: 'append',
          data: () => data,
        });
      process.exit();
    },
    { flags: PERMISSIONS },
  );
  t.deepEqual([readLines(result).toSorted(), result.code], [['a', 'b'], 0]);
});

test("a crash that ends the process through 'exit' is still printed", async (t) => {
  const result = await runScript(t, ({ createShutdown, handlers }) => {
    createShutdown({ triggers: ['exit'] }).register(handlers, { data: 'saved' });
    setTimeout(() => JSON.parse('{'));
  });
  t.like(result, { code: 1, lines: ['saved'] });
  t.is(result.stderr.match(/SyntaxError/g).length, 1);
});

for (const [title, code] of [
  ['runs out of work', 0],
  ['never settles its top-level await', 13],
]) {
  test(`'exit' alone cleans up after a script that ${title}`, async (t) => {
    const result = await runScript(
      t,
      ({ createShutdown, handlers, never, args }) => {
        createShutdown({ triggers: ['exit'] }).register(handlers, { data: 'saved' });
        return args && never();
      },
      { args: code },
    );
    t.like(result, { code, lines: ['saved'] });
    t.notRegex(result.stderr, /debugger/);
  });
}

test('inside the exit, a function that overruns its timeout costs no later function', async (t) => {
  const result = await runScript(t, ({ createShutdown, block }) => {
    const shutdown = createShutdown({ triggers: ['exit'] });
    shutdown.register(() => block(400), { name: 'slow', timeout: 100 });
    shutdown.register(() => {}, { name: 'later', phase: 2 });
    process.exit();
  });
  t.deepEqual([statuses(result), result.code], [{ slow: 'timeout', later: 'ok' }, 124]);
});

test('inside the exit, the output of each phase comes before that of the next', async (t) => {
  const result = await runScript(t, ({ createShutdown, handlers, log }) => {
    const shutdown = createShutdown({ triggers: ['exit'] });
    for (let phase = 0; phase < 60; phase += 3) {
      shutdown.register(() => log(phase), { phase });
      shutdown.register(handlers, { phase: phase + 1, data: phase + 1 });
      shutdown.register(handlers, {
        phase: phase + 2,
        data() {
          log(phase + 2);
          return 'module';
        },
      });
    }
    shutdown.on('end', () => log('end'));
    process.exit();
  });
  const rounds = Array.from({ length: 20 }, (_, round) => 3 * round);
  t.deepEqual(result.lines, [
    ...rounds.flatMap((phase) => [`${phase}`, `${phase + 1}`, `${phase + 2}`, 'module']),
    'end',
  ]);
});

test('inside the exit, a reader that has stalled is not waited for at every phase', async (t) => {
  const app = await startService(t, ({ createShutdown, handlers }) => {
    const shutdown = createShutdown({ timeout: 20_000 });
    shutdown.register(handlers, { export: 'writeMegabyte', phase: 0 });
    for (let phase = 1; phase <= 100; phase++) shutdown.register(() => {}, { phase });
    shutdown.register(handlers, { export: 'append', phase: 101, data: 'saved' });
    process.on('SIGTERM', () => process.exit());
    return shutdown;
  });
  app.child.stdout.pause();
  const done = app.kill();
  t.true(await eventually(() => readLines(app).length > 0, 5000));
  app.child.stdout.resume();
  t.like(await done, { code: 0 });
});

for (const [path, code] of [
  ['process.exit()', 1],
  ['a rescue', 124],
]) {
  test(`in ${path}, an exit() that was imported by name costs no later handler`, async (t) => {
    const result = await runScript(
      t,
      async ({ createShutdown, handlers, block, args }) => {
        const exit = Reflect.get(await import('node:process'), 'exit');
        const shutdown = createShutdown({ timeout: 3000, triggers: ['SIGTERM', 'exit'] });
        shutdown.register(() => exit(0), { name: 'exits', reserve: 1000 });
        shutdown.register(handlers, { phase: 2, data: 'saved', reserve: 1000 });
        await shutdown.ready();
        if (args === 'a rescue') block(process.kill(process.pid) && Infinity);
        exit(0);
      },
      { args: path },
    );
    t.like(result, { code, lines: ['saved'], rows: { exits: { status: 'failed' } } });
  });
}

test("a promise's state is read whatever the defaults of `inspect`", async (t) => {
  const result = await runScript(t, ({ createShutdown, sleep }) => {
    const options = { colors: true, compact: false, sorted: true, showHidden: true };
    Object.assign(process.getBuiltinModule('util').inspect.defaultOptions, options);
    const shutdown = createShutdown({ triggers: ['exit'] });
    shutdown.register(() => sleep(10), { name: 'pending' });
    shutdown.register(async () => JSON.parse('{'), { name: 'rejected' });
    shutdown.register(async () => {}, { name: 'settled' });
    process.exit();
  });
  t.deepEqual(statuses(result), { pending: 'failed', rejected: 'failed', settled: 'ok' });
});

for (const isolate of ['thread', 'process']) {
  test(`${isolate}: preloads are still found after process.chdir()`, async (t) => {
    const result = await runScript(
      t,
      ({ createShutdown, handlers, args }) => {
        const shutdown = createShutdown({ triggers: ['exit'] });
        shutdown.register(handlers, { isolate: args, data: 'saved' });
        process.chdir('/');
        process.exit();
      },
      {
        args: isolate,
        files: { 'a.cjs': '', 'b.js': '', 'node_modules/c/index.js': '' },
        flags: ['-r', './a.cjs', '--import', './b.js', '--import', 'c', '-r', 'c'],
      },
    );
    t.like(result, { code: 0, lines: ['saved'] });
  });
}

test("inside the exit, another instance's rescue does not hold up a function", async (t) => {
  const result = await shutDown(t, async ({ createShutdown, block, never }) => {
    // It hands nothing over at the exit, so its watchdog finds the main thread silent.
    (await import('lastrites/adeiu')).default(never, { timeout: 100 });
    delete process.env.LASTRITES_REPORT;
    const shutdown = createShutdown({ reporter: 'text', timeout: 2500 });
    shutdown.register(() => block(1200), { name: 'slow' });
    process.on('SIGTERM', () => process.exit());
    return shutdown;
  });
  t.regex(result.stderr, /ok +slow/);
});

timed('after a function was cut off, a process.exit() is trapped no longer', async (t) => {
  const result = await runScript(
    t,
    ({ createShutdown, block, log }) => {
      const exit = Reflect.get(process, 'exit');
      const shutdown = createShutdown({ triggers: ['exit'], timeout: 1000 });
      shutdown.register(() => block(), { timeout: 50 });
      // The last call is cut too, so that no later one can have lifted the trap.
      shutdown.on('end', () => block(log(process.exit === exit)));
      process.on('exit', () => log(process.exit === exit));
      process.exit();
    },
    { env: { LASTRITES_REPORT: '' } },
  );
  t.like(result, { code: 124, lines: ['false', 'true'] });
});

for (const place of ["a source's finally", 'the exitCode option']) {
  for (const act of ['exits', 'spins']) {
    timed(
      `inside the exit, ${place} that ${act} costs neither the flush nor the report`,
      async (t) => {
        const result = await runScript(
          t,
          async ({ createShutdown, handlers, faults, args }) => {
            const fault = Reflect.get(await import(faults), args.act);
            const exitCode = args.place.includes('exitCode') ? fault : undefined;
            const shutdown = createShutdown({ timeout: 2500, triggers: ['exit'], exitCode });
            shutdown.register(faults, {
              export: 'neverSettles',
              timeout: 100,
              *parts() {
                try {
                  for (;;) yield 1;
                } finally {
                  if (!exitCode) fault();
                }
              },
            });
            shutdown.register(handlers, {
              phase: 2,
              reserve: 1000,
              timeout: 200,
              data: () => 'saved',
            });
            await shutdown.ready();
            process.exit(0);
          },
          { args: { place, act } },
        );
        t.like(result, { code: 124, lines: ['saved'], report: { exitCode: 124 } });
      },
    );
  }
}
