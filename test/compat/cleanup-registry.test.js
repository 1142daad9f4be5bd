import { compareWith } from '../helpers/differential.js';
import test from '../helpers/test.js';

const { same, differs, run } = compareWith(test, 'cleanup-registry');

/** Gives a program `create(options)`, for a registry whose events are logged. */
const logged = (program) => `(kit) => (${program})({
  ...kit,
  create(options) {
    const registry = new kit.lib.CleanupRegistry(options);
    const show = (value) => (value instanceof Error ? value.constructor.name : String(value));
    for (const name of ['started', 'itemCompleted', 'itemFailed', 'finished']) {
      registry.on(name, (...values) => kit.log(name, ...values.map(show)));
    }
    return registry;
  },
})`;

same(
  'started is synchronous; then come the pre hook, all items at once, and the post hook',
  logged(async ({ create, log, sleep }) => {
    const registry = create({
      preCleanupHook: async () => log('pre'),
      postCleanupHook: async (...args) => log('post', args.length),
    });
    registry.register({ id: 'slow', func: () => sleep(60) });
    registry.register({ id: Symbol('quick'), func: () => sleep(10) });
    const done = registry.trigger();
    log('called', registry.hasAlreadyTriggered, process.listenerCount('SIGTERM'));
    log(String(await done));
  }),
  {
    lines: [
      'started',
      'pre',
      'called true 0',
      'itemCompleted Symbol(quick)',
      'itemCompleted slow',
      'post 0',
      'finished success',
      'undefined',
    ],
  },
);

same(
  'duplicates all run, and remove drops every match',
  logged(async ({ create, log }) => {
    const registry = create();
    const [one, two, three] = [async () => {}, async () => {}, async () => {}];
    const items = [
      [one, 'a'],
      [one, 'a'],
      [one, 'b'],
      [two, 'b'],
      [two, 'c'],
      [two, 'c'],
      [three, 'd'],
      [three, 'e'],
    ];
    log(items.map(([func, id]) => registry.register({ func, id })).join(''));
    registry.remove({ func: one, id: 'b' });
    registry.remove({ id: 'c' });
    registry.remove({ func: three });
    await registry.trigger();
  }),
  {
    lines: [
      'aabbccde',
      'started',
      'itemCompleted a',
      'itemCompleted a',
      'itemCompleted b',
      'finished success',
    ],
  },
);

same(
  'an item is retried at once after a timeout, and after the pause otherwise',
  logged(async ({ create, log, never }) => {
    const registry = create();
    const acts = [never, () => Promise.reject(), async () => {}];
    let last = Date.now();
    const func = () => {
      log(Date.now() - last < 400 ? 'soon' : 'paused');
      last = Date.now();
      return acts.shift()();
    };
    registry.register({ id: 'a', func, timeout: 30 });
    await registry.trigger();
  }),
  {
    lines: [
      'started',
      'soon',
      'itemFailed a TimeoutError',
      'soon',
      'itemFailed a Error',
      'paused',
      'itemCompleted a',
      'finished success',
    ],
  },
);

same(
  'at the overall limit the attempt emits its TimeoutError, and the post hook is left out',
  logged(async ({ create, log, never }) => {
    const registry = create({ overallTimeout: 100, postCleanupHook: async () => log('post') });
    registry.register({ id: 'a', func: never });
    await registry.trigger();
  }),
  { lines: ['started', 'itemFailed a TimeoutError', 'finished timeout'] },
);

for (const [args, lines] of [
  [undefined, ['itemCompleted a', 'finished success']],
  [{ ignorePreError: false }, ['finished preFailed', 'rejected pre']],
  [{ ignorePostError: false }, ['itemCompleted a', 'finished postFailed', 'rejected post']],
]) {
  same(
    `failing hooks under ${JSON.stringify(args)}`,
    logged(async ({ create, log, args: options }) => {
      const hook = (message) => () => Promise.reject(new Error(message));
      const registry = create({ preCleanupHook: hook('pre'), postCleanupHook: hook('post') });
      registry.register({ id: 'a', func: async () => {} });
      await registry.trigger(options).catch((error) => log('rejected', error.message));
    }),
    { args, lines: ['started', ...lines] },
  );
}

same(
  'the three errors are thrown where they should be, and clear() re-arms',
  logged(async ({ create, lib, log }) => {
    const registry = create({ overallTimeout: 200 });
    const func = async () => {};
    const expect = async (Class, call) =>
      Promise.resolve()
        .then(call)
        .catch((error) => log(error instanceof Class));
    await expect(lib.RegisterError, () => registry.register({ func, timeout: 201 }));
    await expect(lib.RegisterError, () => registry.register({ func, timeoutAfterFailure: 201 }));
    registry.register({ func, id: 'a' });
    await registry.trigger();
    await expect(lib.AlreadyTriggeredError, () => registry.register({ func }));
    await expect(lib.AlreadyTriggeredError, () => registry.remove({ func }));
    await registry.trigger().catch((error) => log(error instanceof lib.AlreadyTriggeredError));
    registry.clear();
    log(registry.hasAlreadyTriggered, new lib.TimeoutError() instanceof Error);
    await registry.trigger();
  }),
  {
    lines: [
      'true',
      'true',
      'started',
      'itemCompleted a',
      'finished success',
      'true',
      'true',
      'true',
      'false true',
      'started',
      'finished success',
    ],
  },
);

const ends = (...lines) => ({ lines: ['started', ...lines], exit: 0 });

differs(
  "an item's timeout defaults to 1000",
  logged(async ({ create, sleep }) => {
    const registry = create();
    const naps = [1300, 0];
    registry.register({ id: 'a', func: () => sleep(naps.shift()) });
    await registry.trigger();
  }),
  {
    ours: ends('itemFailed a TimeoutError', 'itemCompleted a', 'finished success'),
    published: ends('itemCompleted a', 'finished success'),
  },
);

differs(
  'the overall limit holds against a pause and against a hook',
  logged(async ({ lib, log, sleep }) => {
    log('started');
    for (const preCleanupHook of [undefined, () => sleep(500)]) {
      const registry = new lib.CleanupRegistry({ overallTimeout: 50, preCleanupHook });
      registry.register({ func: () => Promise.reject(new Error('no luck')) });
      const start = Date.now();
      registry.on('finished', (status) =>
        log(status, Date.now() - start < 400 ? 'on time' : 'late'),
      );
      await registry.trigger();
    }
  }),
  {
    ours: ends('timeout on time', 'timeout on time'),
    published: ends('timeout late', 'timeout late'),
  },
);

differs(
  'a synchronous throw is a failure',
  logged(async ({ create }) => {
    const registry = create({ overallTimeout: 100 });
    registry.register({ id: 'a', func: () => JSON.parse('{') });
    await registry.trigger();
  }),
  {
    ours: ends('itemFailed a SyntaxError', 'finished timeout'),
    published: ends('finished success'),
  },
);

differs(
  'a run ends at its limit even if clear() is called in the middle',
  logged(async ({ lib, log, hold }) => {
    log('started');
    const timer = hold();
    const registry = new lib.CleanupRegistry({ overallTimeout: 100 });
    registry.register({
      func: () => Promise.reject(new Error('no luck')),
      timeoutAfterFailure: 10,
    });
    const done = registry.trigger();
    registry.clear();
    await done;
    clearTimeout(timer);
  }),
  { ours: ends(), published: { ...ends('still alive'), exit: 99 } },
);

test('with functions it starts no thread, prints nothing and leaves no timer', async (t) => {
  const { lines, stderr } = await run(t, async ({ lib, log, never }) => {
    process.on('worker', () => log('thread'));
    const registry = new lib.CleanupRegistry({ overallTimeout: 100 });
    log(registry.register({ func: never }));
    registry.register({ func: () => JSON.parse('{') });
    await registry.trigger();
    log(process.getActiveResourcesInfo().includes('Timeout'));
  });
  t.regex(lines.join(' '), /^[\da-f]{8}(-[\da-f]{4}){3}-[\da-f]{12} false$/);
  t.is(stderr, '');
});

test('modules serve as items and hooks, are terminated, and hold the process no longer', async (t) => {
  const { seen } = await run(
    t,
    logged(async ({ create }) => {
      create().register({ func: './print.js' });
      const registry = create({ overallTimeout: 1500, preCleanupHook: './print.js' });
      registry.register({ id: 'removed', func: './print.js' });
      registry.remove({ func: 'print.js' });
      registry.register({ id: 'spin', func: './spin.js', timeout: 1500 });
      await registry.trigger();
    }),
    {
      files: {
        'print.js': 'export default (...args) => console.log(args.length)',
        'spin.js': 'export default () => { for (;;); }',
      },
    },
  );
  t.deepEqual(seen, ends('0', 'itemFailed spin TimeoutError', 'finished timeout'));
});

same(
  "a function's `this` is its item, a hook's the registry, and a default import has the exports",
  async ({ lib, log }) => {
    const registry = new lib.default.CleanupRegistry({
      async preCleanupHook() {
        log(this === registry);
      },
    });
    registry.register({
      id: 'db',
      async func() {
        log(this.id, this.timeoutAfterFailure);
      },
    });
    await registry.trigger();
  },
  { lines: ['true', 'db 500'] },
);

same(
  'an overallTimeout of 0 completes what needs no waiting',
  async ({ lib, log }) => {
    const registry = new lib.CleanupRegistry({ overallTimeout: 0 });
    registry.register({ func: async () => log('ran') });
    await registry.on('finished', log).trigger();
  },
  { lines: ['ran', 'success'] },
);

same(
  'an overallTimeout of 0 completes what blocks, and waits for nothing',
  async ({ lib, log, block, sleep }) => {
    for (const func of [async () => block(50), () => sleep(500)]) {
      const registry = new lib.CleanupRegistry({ overallTimeout: 0 });
      registry.register({ func });
      await registry.on('finished', log).trigger();
    }
  },
  { lines: ['success', 'timeout'] },
);

same(
  'a rejection with undefined says so',
  async ({ lib, log }) => {
    const registry = new lib.CleanupRegistry({ preCleanupHook: () => Promise.reject(undefined) });
    await registry
      .trigger({ ignorePreError: false })
      .catch(({ message }) => log(/rejected with undefined/.test(message)));
  },
  { lines: ['true'] },
);
