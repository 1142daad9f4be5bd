import { createShutdown, DEFAULT_TRIGGERS } from 'lastrites';
import { handlers } from '../helpers/kit.js';
import test from '../helpers/test.js';

const noop = () => {};

function create(t) {
  const shutdown = createShutdown({ triggers: [], warm: false });
  t.teardown(shutdown.dispose);
  return shutdown;
}

for (const [options, code, message] of [
  [{ timout: 5 }, 'UNKNOWN_OPTION', /"timout".*Did you mean `timeout`/],
  [{ timeout: '5000' }, 'BAD_OPTION', /`timeout` is "5000"\. Pass a number/],
  [{ timeout: Number.NaN }, 'BAD_OPTION', /NaN/],
  [{ timeout: 0 }, 'BAD_OPTION', /above 0/],
  [{ triggers: 'SIGTERM' }, 'BAD_OPTION', /an array/],
  [
    { triggers: ['sigterm'] },
    'BAD_SIGNAL',
    /"sigterm" in `triggers` is not a signal\. Did you mean "SIGTERM"/,
  ],
  [{ triggers: ['SIGTREM'] }, 'BAD_SIGNAL', /Did you mean "SIGTERM"/],
  [{ triggers: ['SIGKILL'] }, 'BAD_SIGNAL', /cannot be caught/],
  [{ triggers: ['beforeexit'] }, 'BAD_SIGNAL', /Did you mean "beforeExit"/],
  [{ linger: -1 }, 'BAD_OPTION', /0 or more/],
  [{ execArgv: '--no-warnings' }, 'BAD_OPTION', /an array of Node flags/],
  [{ execArgv: ['app.js'] }, 'BAD_OPTION', /an array of Node flags/],
  [{ triggers: [15] }, 'BAD_SIGNAL', /15 in `triggers`/],
  [{ onError: 'halt' }, 'BAD_OPTION', /"continue" or "stop"/],
  [{ exitCode: 3 }, 'BAD_OPTION', /a function/],
  [{ maxThreads: 0 }, 'BAD_OPTION', /1 or more/],
  [{ resourceLimits: { maxHeap: 1 } }, 'UNKNOWN_OPTION', /maxOldGenerationSizeMb/],
  [{ reporter: true }, 'BAD_OPTION', /"json"/],
  [{ reportFile: '/no/such/folder/report.json' }, 'BAD_REPORT_FILE', /cannot be written/],
  [9000, 'BAD_OPTION', /Pass an object/],
]) {
  test(`createShutdown refuses ${JSON.stringify(options)}, and attaches nothing`, (t) => {
    const before = process.listenerCount('SIGTERM');
    t.throws(() => createShutdown(options), { code: `ERR_LASTRITES_${code}`, message });
    t.is(process.listenerCount('SIGTERM'), before);
  });
}

for (const [title, handler, options, code, message] of [
  ['a number', 42, {}, 'BAD_HANDLER', /is 42/],
  ['a promise', Promise.resolve(), {}, 'BAD_HANDLER', /Promise/],
  ['a web address', 'https://example.com/a.js', {}, 'BAD_HANDLER', /file: URL/],
  ['a missing file', './nope.js', {}, 'MODULE_NOT_FOUND', /nope\.js.*working directory/],
  ['a folder', '.', {}, 'MODULE_NOT_FOUND', /is no file/],
  ['a fractional phase', noop, { phase: 1.5 }, 'BAD_OPTION', /`phase` is 1.5/],
  ['an inherited key', noop, { constructor: 1 }, 'UNKNOWN_OPTION', /constructor/],
  ['a bad signal', noop, { on: ['sighup'] }, 'BAD_SIGNAL', /in `on`/],
  ['terminate without on', noop, { terminate: false }, 'BAD_OPTION', /Add `on`/],
  ['an isolated function', noop, { isolate: 'process' }, 'BAD_OPTION', /main thread/],
  [
    'transfer with retries',
    handlers,
    { data: noop, transfer: noop, retries: 1 },
    'BAD_OPTION',
    /second attempt/,
  ],
  ['a reserve of the whole deadline', noop, { reserve: 9000 }, 'BAD_OPTION', /leaves nothing/],
  ['parts for a function', noop, { parts: noop }, 'BAD_OPTION', /main thread/],
  ['parts as an array', handlers, { parts: [1] }, 'BAD_OPTION', /a function that returns/],
  ['parts with data', handlers, { parts: noop, data: 1 }, 'BAD_OPTION', /takes its place/],
  ['afterDeath on a thread', handlers, { afterDeath: true }, 'BAD_OPTION', /isolate/],
  [
    'afterDeath with a data function',
    handlers,
    { afterDeath: true, isolate: 'process', data: noop },
    'BAD_OPTION',
    /as a value/,
  ],
  ['living on after exit', noop, { on: 'exit', terminate: false }, 'BAD_OPTION', /lives on/],
  ['data that cannot be cloned', handlers, { data: { noop } }, 'BAD_DATA', /cannot be cloned/],
]) {
  test(`register refuses ${title}, and registers nothing`, (t) => {
    const shutdown = create(t);
    t.throws(() => shutdown.register(handler, options), { code: `ERR_LASTRITES_${code}`, message });
    t.deepEqual(shutdown.handlers(), []);
  });
}

test('exit and on check their arguments', (t) => {
  const shutdown = create(t);
  t.throws(() => shutdown.exit(256), { code: 'ERR_LASTRITES_BAD_OPTION' });
  t.throws(() => shutdown.on('finish', noop), { message: /"handlerEnd"/ });
  t.false(shutdown.signal.aborted);
});

test('names are made unique, and a chosen duplicate throws', (t) => {
  const shutdown = create(t);
  shutdown.register(noop, { phase: 2 });
  const unregister = shutdown.register(noop);
  shutdown.register(handlers);
  shutdown.register(() => {});
  t.deepEqual(
    shutdown.handlers().map(({ name }) => name),
    ['noop#2', 'handlers', 'anonymous', 'noop'],
  );
  t.throws(() => shutdown.register(noop, { name: 'noop#2' }), {
    code: 'ERR_LASTRITES_DUPLICATE_NAME',
  });
  unregister();
  shutdown.register(noop, { name: 'noop#2' });
  unregister();
  t.is(shutdown.handlers().length, 4);
});

test('the defaults are as documented', (t) => {
  const shutdown = create(t);
  shutdown.register(handlers.href);
  t.deepEqual(shutdown.handlers(), [
    {
      name: 'handlers',
      phase: 1,
      where: 'thread',
      timeout: Infinity,
      retries: 0,
      retryDelay: 100,
      terminate: true,
    },
  ]);
  t.is(
    DEFAULT_TRIGGERS.join(' '),
    'SIGINT SIGTERM SIGHUP SIGQUIT SIGUSR2 beforeExit uncaughtException unhandledRejection',
  );
});

test('the handler after the 100,000th is refused', (t) => {
  const shutdown = create(t);
  for (let count = 0; count < 100_000; count++) shutdown.register(noop);
  t.throws(() => shutdown.register(noop), {
    code: 'ERR_LASTRITES_TOO_MANY_HANDLERS',
    message: /100000/,
  });
});

test('a handler that could never run is refused', async (t) => {
  const shutdown = create(t);
  await shutdown.run();
  t.throws(() => shutdown.register(noop), { code: 'ERR_LASTRITES_FINISHED' });
  await shutdown[Symbol.asyncDispose]();
  t.throws(() => shutdown.register(noop), { code: 'ERR_LASTRITES_DISPOSED' });
});

test('reserves add up by phase, and unregistering gives one back', (t) => {
  const shutdown = create(t);
  shutdown.register(noop, { phase: 2, reserve: 5000 });
  const unregister = shutdown.register(noop, { phase: 2, reserve: 6000 });
  const addThird = () => shutdown.register(noop, { phase: 3, reserve: 3500 });
  t.throws(addThird, { message: /9500 ms/ });
  unregister();
  t.notThrows(addThird);
});

test("another platform's signal is no mistake", async (t) => {
  await t.notThrowsAsync(
    createShutdown({ triggers: ['SIGINFO', 'SIGBREAK'], warm: false }).dispose(),
  );
});

test('a disposable is a handler, named after its class', async (t) => {
  const shutdown = create(t);
  const closed = [];
  class Pool {
    async [Symbol.asyncDispose]() {
      closed.push(this);
    }
  }
  const all = [new Pool(), { [Symbol.dispose]: () => closed.push(all[1]) }];
  for (const disposable of all) shutdown.register(disposable);
  const { handlers: rows } = await shutdown.run();
  t.deepEqual(
    rows.map(({ name, status }) => `${name} ${status}`),
    ['Pool ok', 'disposable ok'],
  );
  t.deepEqual(closed, all);
});
