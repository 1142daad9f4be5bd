import { compareWith } from '../helpers/differential.js';
import test from '../helpers/test.js';

const { same, differs, run } = compareWith(test, 'adeiu');

// The published package exits after success only once the event loop is empty, so where the two
// should agree, a handler clears what holds the process.
for (const signal of ['SIGINT', 'SIGQUIT', 'SIGTERM', 'SIGUSR2']) {
  same(
    `handlers run concurrently on ${signal}, once each, and get its name`,
    ({ lib: { default: adeiu }, log, sleep, hold }) => {
      const timer = hold();
      const quick = (name) => log('quick', name);
      adeiu(async (name) => {
        log('slow', name);
        await sleep(50);
        log('slow done');
        clearTimeout(timer);
      });
      adeiu(quick);
      adeiu(quick);
      adeiu(() => log('removed'))();
      adeiu(() => log('other signal'), { signals: ['SIGHUP'] });
      log('ready');
    },
    { signal, lines: [`slow ${signal}`, `quick ${signal}`, 'slow done'] },
  );
}

same(
  'there is one listener per signal, from its first handler until its last is removed',
  ({ lib: { default: adeiu, DEFAULT_SIGNALS }, log }) => {
    const count = () => log(process.listenerCount('SIGTERM'), process.listenerCount('SIGHUP'));
    log(DEFAULT_SIGNALS.join());
    count();
    const removers = [adeiu(() => {}), adeiu(() => {}, { signals: ['SIGTERM', 'SIGHUP'] })];
    for (const remove of removers) {
      count();
      remove();
    }
    count();
  },
  { lines: ['SIGINT,SIGQUIT,SIGTERM,SIGUSR2', '0 0', '1 1', '1 1', '0 0'] },
);

same(
  'bad arguments throw the same classes',
  ({ lib: { default: adeiu }, log }) => {
    for (const options of [{ signals: [15] }, { timeout: '5' }, { signals: ['TERM'] }]) {
      try {
        adeiu(() => {}, options);
      } catch (error) {
        log(error.constructor.name);
      }
    }
  },
  { lines: ['TypeError', 'TypeError', 'Error'] },
);

differs(
  'it exits after success while a handle is open, and other listeners fire once, after the handlers start',
  ({ lib: { default: adeiu }, log, hold }) => {
    process.on('SIGTERM', () => log('other'));
    adeiu(() => log('handler'));
    hold();
    log('ready');
  },
  {
    ours: { lines: ['handler', 'other'], exit: 0 },
    published: { lines: ['handler', 'other', 'other', 'still alive'], exit: 99 },
  },
);

function failing({ lib: { default: adeiu }, log, sleep, never, hold }) {
  adeiu(function thrower() {
    throw new Error('no luck');
  });
  adeiu(never, { timeout: 50 });
  adeiu(() => sleep(150).then(() => log('settled')));
  hold();
  log('ready');
}

differs('a failure exits 1, after all have settled', failing, {
  ours: { lines: ['settled'], exit: 1 },
  published: { lines: ['settled'], exit: 143 },
});

test('stderr names each handler that threw or timed out', async (t) => {
  t.regex((await run(t, failing)).stderr, /failed +thrower .*no luck.*\n +timeout +never /);
});

differs(
  'a bare array is the list of signals',
  ({ lib: { default: adeiu }, log, hold }) => {
    adeiu((name) => log(name), ['SIGHUP']);
    hold();
    log('ready');
  },
  {
    signal: 'SIGHUP',
    ours: { lines: ['SIGHUP'], exit: 0 },
    published: { lines: [], exit: 'SIGHUP' },
  },
);

differs(
  'a second, different signal does not run the cleanup again',
  ({ lib: { default: adeiu }, log, sleep, hold }) => {
    const timer = hold();
    adeiu(async (name) => {
      log(name);
      if (name === 'SIGTERM') await sleep(600).then(() => process.kill(process.pid, 'SIGINT'));
      await sleep(100);
      clearTimeout(timer);
    });
    log('ready');
  },
  { ours: { lines: ['SIGTERM'], exit: 0 }, published: { lines: ['SIGTERM', 'SIGINT'], exit: 0 } },
);

test('the list of signals has its three names', async (t) => {
  const { lines } = await run(t, ({ lib, log }) =>
    log(lib.SIGNALS === lib.DEFAULT_SIGNALS, lib.default.SIGNALS === lib.SIGNALS),
  );
  t.deepEqual(lines, ['true true']);
});

test('a module gets the signal, runs once, and is terminated at its timeout', async (t) => {
  const { seen } = await run(
    t,
    ({ lib: { default: adeiu }, log, hold }) => {
      adeiu('./print.js');
      adeiu(new URL(`file://${process.cwd()}/print.js`));
      adeiu('./spin.js', { timeout: 200 });
      hold();
      log('ready');
    },
    {
      files: {
        'print.js': 'export default (...args) => console.log(args.join())',
        'spin.js': 'export default () => { for (;;); }',
      },
    },
  );
  t.deepEqual(seen, { lines: ['SIGTERM'], exit: 1 });
});

test('the watchdog holds a spinning function to its timeout', async (t) => {
  const { code, stderr } = await run(t, ({ lib: { default: adeiu }, log, block, hold }) => {
    adeiu(async () => {});
    adeiu(() => block(), { timeout: 200 });
    hold();
    log('ready');
  });
  t.is(code, 1);
  t.regex(stderr, /stuck at block/);
});

same(
  'a code that a handler sets stands',
  ({ lib: { default: adeiu }, log, hold }) => {
    const timer = hold();
    adeiu(() => clearTimeout(timer) ?? void (process.exitCode = 3));
    log('ready');
  },
  { lines: [], exit: 3 },
);

same(
  "another platform's signal is accepted",
  ({ lib: { default: adeiu }, log }) =>
    log(typeof adeiu(() => {}, { signals: ['SIGINFO', 'SIGBREAK'] })),
  { lines: ['function'] },
);

same(
  "another listener's work is finished",
  ({ lib: { default: adeiu }, log, sleep, hold }) => {
    const timer = hold();
    adeiu(() => clearTimeout(timer));
    process.once('SIGTERM', () => void sleep(100).then(() => log('sent')));
    log('ready');
  },
  { lines: ['sent'] },
);

test("a handler's process.exit(0) is silent", async (t) => {
  const result = await run(t, ({ lib: { default: adeiu }, log, hold }) => {
    adeiu(() => process.exit(0));
    hold();
    log('ready');
  });
  t.like(result, { code: 0, stderr: '' });
});
