import { runScript, shutDown, statuses } from '../helpers/app.js';
import test, { timed } from '../helpers/test.js';

/** One handler from the fixtures, with a healthy one beside it and another after it. */
function withNeighbours({ createShutdown, handlers, faults, args }) {
  const { isFault, shutdownOptions, ...options } = args;
  const shutdown = createShutdown(shutdownOptions);
  shutdown.register(isFault ? faults : handlers, { name: 'subject', ...options });
  shutdown.register(handlers, { name: 'beside', export: 'nap', data: 150 });
  shutdown.register(handlers, { name: 'after', phase: 2, data: 'after' });
  return shutdown;
}

for (const isolate of ['thread', 'process']) {
  const run = async (t, args) => {
    const result = await shutDown(t, withNeighbours, { args: { isolate, ...args } });
    t.like(statuses(result), { beside: 'ok', after: 'ok' });
    t.is(result.rows.subject.where, isolate);
    return result;
  };

  test(`${isolate}: a module gets its context`, async (t) => {
    const { lines, code, stderr } = await run(t, {
      export: 'describeContext',
      data: { a: [1] },
      timeout: 5000,
    });
    const context = JSON.parse(lines.find((line) => line.startsWith('{')));
    t.like(context, {
      reason: { type: 'signal', signal: 'SIGTERM' },
      data: { a: [1] },
      attempt: 1,
      aborted: false,
    });
    t.true(context.left > 3000 && context.left <= 5000);
    t.deepEqual([code, stderr], [0, '']);
  });

  timed(
    `${isolate}: a spinning module is terminated, and the report says where it was`,
    async (t) => {
      const { rows, code, stderr } = await run(t, {
        isFault: true,
        export: 'spinsAfterAwait',
        timeout: 300,
      });
      t.is(code, 124);
      t.regex(rows.subject.stuckAt, /^at spins \(.*faults\.js:\d+:\d+\)\nat .*spinsAfterAwait/);
      t.regex(stderr, /timeout {2}subject.*stuck at spins \(faults\.js:\d+:\d+\)/);
    },
  );

  for (const [name, status] of [
    ['failRichly', 'failed'],
    ['throwFromTimer', 'crashed'],
  ]) {
    test(`${isolate}: the error of ${name} keeps its name, code, stack and cause`, async (t) => {
      const { rows, code } = await run(t, { export: name });
      const cause = { name: 'RangeError', code: 'ENOSPC', message: 'disk full' };
      t.like(rows.subject, {
        status,
        error: { name: 'FlushError', code: 'E_FLUSH', message: 'flush failed', cause },
      });
      t.regex(rows.subject.error.stack, /failRichly.*handlers\.js/);
      t.is(code, 1);
    });
  }

  test(`${isolate}: process.exit(0) costs that handler alone`, async (t) => {
    const { rows, code } = await run(t, { isFault: true, export: 'exits' });
    t.deepEqual([rows.subject.status, code], ['crashed', 1]);
  });

  test(`${isolate}: a rejection left unhandled counts against its handler`, async (t) => {
    const { rows } = await run(t, { export: 'leaveRejection' });
    t.like(rows.subject, { status: 'crashed', error: { message: 'floating' } });
  });

  test(`${isolate}: exceeding resourceLimits costs that handler alone`, async (t) => {
    const shutdownOptions = { resourceLimits: { maxOldGenerationSizeMb: 32 } };
    const { rows } = await run(t, {
      export: isolate === 'thread' ? 'hoard' : 'hoardInChunks',
      shutdownOptions,
    });
    t.is(rows.subject.status, 'crashed');
    t.regex(rows.subject.error.message, /memory limit|SIGABRT|SIGTRAP/);
  });

  test(`${isolate}: a failure and a termination are both retried`, async (t) => {
    const { rows, code } = await run(t, { export: 'succeedThirdTime', retries: 2, timeout: 300 });
    t.like(rows.subject, { status: 'ok', attempts: 3 });
    t.is(code, 0);
  });

  for (const [name, line, status] of [
    ['windDown', 'aborted TimeoutError', 'timeout'],
    ['pollSignal', 'saw the abort', 'timeout'],
    ['checkpoint', 'checkpoint', 'ok'],
  ]) {
    timed(`${isolate}: ${name} learns of its timeout before it is terminated`, async (t) => {
      const { rows, lines } = await run(t, { export: name, timeout: 400 });
      t.true(lines.includes(line));
      t.is(rows.subject.status, status);
    });
  }

  test(`${isolate}: lines logged before the termination arrive, in order`, async (t) => {
    const { lines, stderr } = await run(t, { export: 'logThenSpin', data: 2000, timeout: 1000 });
    const expected = Array.from({ length: 2000 }, (_, index) => `line ${index}`);
    t.deepEqual(
      lines.filter((line) => /^line|^after/.test(line)),
      [...expected, 'after'],
    );
    t.regex(stderr, /^last words\nlastrites:/);
  });

  test(`${isolate}: a module that logs without end is still terminated`, async (t) => {
    const { code, rows } = await run(t, { export: 'logForever', timeout: 300 });
    t.is(code, 124);
    t.true(rows.subject.duration < 1500);
  });
}

timed(
  'spinning handlers do not starve a healthy one, and the main loop keeps turning',
  async (t) => {
    const result = await shutDown(t, ({ createShutdown, handlers, faults, log }) => {
      const shutdown = createShutdown({ timeout: 2500 });
      for (let count = 0; count < 4; count++) shutdown.register(faults, { export: 'spins' });
      shutdown.register(handlers, { name: 'healthy', data: 'healthy' });
      let ticks = 0;
      shutdown.on('start', () => setInterval(() => ticks++, 10));
      shutdown.on('end', () => log(ticks));
      return shutdown;
    });
    t.is(result.rows.healthy.status, 'ok');
    t.true(Number(result.lines.at(-1)) > 50);
  },
);

test('with one thread, handlers take turns and each has its whole timeout', async (t) => {
  const { lines, code } = await shutDown(t, ({ createShutdown, handlers }) => {
    const shutdown = createShutdown({ maxThreads: 1 });
    for (let count = 0; count < 4; count++)
      shutdown.register(handlers, { export: 'nap', data: 200, timeout: 600 });
    return shutdown;
  });
  t.regex(lines.join(), /^(begin (\d+),end \2,?){4}$/);
  t.is(code, 0);
});

test('what a handler leaves behind cannot harm the next one', async (t) => {
  const result = await shutDown(t, ({ createShutdown, handlers }) => {
    const shutdown = createShutdown();
    shutdown.register(handlers, { name: 'first', export: 'leaveBomb' });
    shutdown.register(handlers, { name: 'second', phase: 2, export: 'nap', data: 300 });
    return shutdown;
  });
  t.deepEqual(statuses(result), { first: 'ok', second: 'ok' });
});

test('a module that finished in time is ok, however late the main thread hears of it', async (t) => {
  const result = await shutDown(t, ({ createShutdown, handlers, block }) => {
    const shutdown = createShutdown();
    shutdown.register(() => block(900), { name: 'blocker' });
    shutdown.register(handlers, { name: 'quick', data: 'quick', timeout: 500 });
    return shutdown;
  });
  t.deepEqual(statuses(result), { blocker: 'ok', quick: 'ok' });
});

test('data is read as the handler starts, from a value, a function or a promise', async (t) => {
  const { lines } = await shutDown(t, ({ createShutdown, handlers, log }) => {
    const shutdown = createShutdown();
    const events = [1];
    shutdown.register(() => events.push(2));
    shutdown.register(handlers, { phase: 2, data: events });
    shutdown.register(handlers, { phase: 3, data: () => [...events, 3] });
    shutdown.register(handlers, { phase: 4, data: async () => [...events, 4] });
    shutdown.register(({ data }) => log(data === events), { phase: 5, data: events });
    return shutdown;
  });
  t.deepEqual(lines, ['[1,2]', '[1,2,3]', '[1,2,4]', 'true']);
});

test('transfer moves the data', async (t) => {
  const { lines } = await shutDown(t, ({ createShutdown, handlers, log }) => {
    const shutdown = createShutdown();
    const bytes = new Uint8Array(1e6);
    shutdown.register(handlers, {
      export: 'measure',
      data: bytes,
      transfer: (data) => [data.buffer],
    });
    shutdown.register(() => log('left', bytes.byteLength), { phase: 2 });
    return shutdown;
  });
  t.deepEqual(lines, ['got 1000000', 'left 0']);
});

test('data that throws or cannot be cloned fails its handler alone', async (t) => {
  const result = await shutDown(t, ({ createShutdown, handlers }) => {
    const shutdown = createShutdown({ maxThreads: 1 });
    shutdown.register(handlers, { name: 'throws', data: () => JSON.parse('{') });
    shutdown.register(handlers, { name: 'function', data: () => ({ createShutdown }) });
    shutdown.register(handlers, {
      name: 'child',
      data: () => ({ createShutdown }),
      isolate: 'process',
    });
    shutdown.register(handlers, {
      name: 'list',
      data: new Uint8Array(1),
      transfer: (data) => data.buffer,
    });
    shutdown.register(handlers, { name: 'fine', data: 'fine' });
    return shutdown;
  });
  t.deepEqual(statuses(result), {
    throws: 'failed',
    function: 'failed',
    child: 'failed',
    list: 'failed',
    fine: 'ok',
  });
});

test('with warm: false no thread starts before the trigger', async (t) => {
  const { lines } = await runScript(t, async ({ createShutdown, handlers, log, sleep }) => {
    process.on('worker', () => log('thread'));
    const shutdown = createShutdown({ warm: false });
    shutdown.register(handlers, { data: 'ran' });
    await shutdown.ready();
    await sleep(50);
    log('idle');
  });
  t.deepEqual(lines, ['idle', 'thread', 'thread', 'ran']);
});

test('a program with functions only never loads piscina', async (t) => {
  const { lines } = await runScript(t, async ({ createShutdown, handlers, log }) => {
    const { cache } = process.getBuiltinModule('module').createRequire(`${process.cwd()}/`);
    const isLoaded = () => Object.keys(cache).some((file) => file.includes('piscina'));
    const first = createShutdown();
    first.register(() => {});
    await first.run();
    log(isLoaded());
    const second = createShutdown();
    second.register(handlers, { data: 'ran' });
    await second.ready();
    log(isLoaded());
  });
  t.deepEqual(lines, ['false', 'true', 'ran']);
});

timed('no stack is read while a thread is ending, since Node can segfault on that', async (t) => {
  const { lines, code } = await runScript(t, async ({ createShutdown, faults, handlers, log }) => {
    const { Session } = process.getBuiltinModule('inspector');
    const post = Reflect.get(Session.prototype, 'post');
    const ending = new Set();
    process.on('worker', (worker) => {
      const terminate = worker.terminate.bind(worker);
      worker.terminate = () => ending.add(worker) && terminate();
      worker.on('exit', () => ending.delete(worker));
    });
    Session.prototype.post = function (method, ...rest) {
      if (method === 'NodeWorker.enable') log('attached beside', ending.size);
      return post.call(this, method, ...rest);
    };
    const shutdown = createShutdown({ reporter: false });
    // This one ends on its abort, and its thread is stopped just before the spinner's timeout.
    shutdown.register(handlers, { export: 'pollSignal', timeout: 297 });
    shutdown.register(faults, { export: 'spins', timeout: 300 });
    await shutdown.ready();
  });
  t.notRegex(lines.join(), /attached beside [^0]/);
  t.is(code, 124);
});

test('many threads set off no listener warning', async (t) => {
  const { stderr, code } = await shutDown(t, ({ createShutdown }) => {
    const shutdowns = Array.from({ length: 12 }, () => createShutdown({ triggers: [] }));
    process.on('SIGTERM', () =>
      shutdowns[0].run().then(() => setTimeout(() => process.exit(), 20)),
    );
    return shutdowns.at(-1);
  });
  t.deepEqual([stderr, code], ['', 0]);
});
