import { compareWith } from '../helpers/differential.js';
import test, { timed } from '../helpers/test.js';

const { same, run } = compareWith(test, 'shutdown-cleanup');

for (const [signal, exit] of [
  ['SIGTERM', 15],
  ['SIGINT', 2],
  ['SIGHUP', 1],
]) {
  same(
    `on ${signal} phases ascend, one handler at a time, and second signals are ignored`,
    ({ lib, log, sleep, hold }) => {
      lib.registerHandler((name) => log('last', name), { phase: 10 });
      lib.registerHandler(async () => {
        await sleep(550);
        process.kill(process.pid, 'SIGINT');
        await sleep(30);
        log('first');
      });
      lib.registerHandler(() => log('second'));
      hold();
      log('ready');
    },
    { signal, exit, lines: ['first', 'second', `last ${signal}`] },
  );
}

same(
  "beforeExit's code is the argument and the exit code",
  ({ lib, log }) => {
    process.on('beforeExit', () => log('other'));
    lib.registerHandler((code) => log(code));
    process.exitCode = 4;
  },
  { lines: ['4', 'other'], exit: 4 },
);

for (const [args, line, exit] of [
  [7, '7', 7],
  ['text', 'text', 1],
  [{ errno: 9 }, 'Error: x', 9],
  [{}, 'Error: x', 1],
]) {
  same(
    `an event with ${JSON.stringify(args)} exits ${exit}`,
    ({ lib, log, hold, args: value }) => {
      lib.addSignal('app:stop');
      lib.registerHandler((argument) => log(argument));
      hold();
      process.emit(
        'app:stop',
        typeof value === 'object' ? Object.assign(new Error('x'), value) : value,
      );
    },
    { args, lines: [line], exit },
  );
}

for (const [args, lines, exit] of [
  [{ act: 'throw' }, ['next'], 15],
  [{ act: 'throw', strategy: 'stop' }, [], 1],
  [{ act: 'throw', strategy: 'stop', code: 42 }, [], 42],
  [{ act: 'hang' }, [], 1],
  [{ act: 'hang', code: 0 }, [], 0],
  [{ act: 'exit' }, [], 0],
]) {
  same(
    `the exit code for ${JSON.stringify(args)}`,
    ({ lib, log, never, hold, args: { act, strategy, code } }) => {
      if (strategy) lib.setErrorHandlingStrategy(strategy);
      if (code !== undefined) lib.setCustomExitCode(code);
      lib.setShutdownTimeout(300);
      lib.registerHandler(
        { throw: () => JSON.parse('{'), hang: never, exit: () => process.exit(0) }[act],
      );
      lib.registerHandler(() => log('next'));
      hold();
      log('ready');
    },
    { args, lines, exit },
  );
}

same(
  'no time is held back for later phases',
  ({ lib, log, sleep, hold }) => {
    lib.setShutdownTimeout(1500);
    lib.registerHandler(() => sleep(900).then(() => log('slow')));
    for (let phase = 2; phase < 8; phase++) lib.registerHandler(() => {}, { phase });
    hold();
    log('ready');
  },
  { lines: ['slow'], exit: 15 },
);

same(
  "the phases follow a signal's own handler, even if it throws",
  ({ lib, log, hold }) => {
    lib.registerHandler((name) => log('phase', name));
    lib.registerHandler(() => log('other'), { signal: 'SIGUSR2' });
    lib.registerHandler((name) => log('own', name) ?? JSON.parse('{'), { signal: 'SIGTERM' });
    hold();
    log('ready');
  },
  { lines: ['own SIGTERM', 'phase SIGTERM'], exit: 15 },
);

same(
  'a non-terminating handler runs on each delivery, and gives the signal back when removed',
  async ({ lib, log, sleep, hold }) => {
    const id = lib.registerHandler((value) => log('own', value), {
      signal: 'SIGTERM',
      shouldTerminate: false,
    });
    lib.registerHandler(() => log('phase'));
    log(
      lib.listSignals(),
      lib.listSignals({ includeSignalHandlers: true }),
      lib.addSignal('SIGTERM'),
    );
    for (const value of [1, 2]) process.emit('SIGTERM', value);
    await sleep(20);
    log(lib.removeHandler(id), lib.removeHandler(id), lib.listSignals());
    hold();
    log('ready');
  },
  {
    lines: [
      'SIGHUP,SIGINT,beforeExit SIGHUP,SIGINT,beforeExit,SIGTERM false',
      'own 1',
      'own 2',
      'true false SIGHUP,SIGINT,beforeExit,SIGTERM',
      'phase',
    ],
    exit: 15,
  },
);

same(
  "under 'stop' a non-terminating handler's error ends the process",
  ({ lib, log, hold }) => {
    lib.setErrorHandlingStrategy('stop');
    lib.registerHandler(() => log('phase'));
    lib.registerHandler(() => JSON.parse('{'), { signal: 'SIGTERM', shouldTerminate: false });
    hold();
    log('ready');
  },
  { lines: [], exit: 1 },
);

same(
  'signals can be added, removed and listed',
  ({ lib, log, hold }) => {
    log(
      lib.addSignal('SIGUSR2'),
      lib.addSignal('SIGUSR2'),
      lib.removeSignal('SIGTERM'),
      lib.removeSignal('SIGTERM'),
    );
    lib.listSignals().length = 0;
    log(lib.listSignals());
    hold();
    log('ready');
  },
  { lines: ['true false true false', 'SIGHUP,SIGINT,beforeExit,SIGUSR2'], exit: 'SIGTERM' },
);

same(
  'handlers are listed by phase, with the signal group first and none empty',
  ({ lib, log }) => {
    const handler = () => {};
    lib.registerHandler(handler, { identifier: 'b', phase: 10 });
    lib.registerHandler(handler, { identifier: 'a', phase: 2 });
    lib.registerHandler(handler, { identifier: 's', signal: 'app:stop' });
    log(lib.removeHandler(lib.registerHandler(handler)));
    for (const group of lib.listHandlers())
      log(JSON.stringify(group), group.handlers[0].handler === handler);
  },
  {
    lines: [
      'true',
      '{"phaseKey":"signal","handlers":[{"identifier":"s","type":"signal","signal":"app:stop","shouldTerminate":true}]} true',
      '{"phaseKey":2,"handlers":[{"identifier":"a","type":"phase"}]} true',
      '{"phaseKey":10,"handlers":[{"identifier":"b","type":"phase"}]} true',
    ],
  },
);

same(
  'bad arguments throw the same classes',
  ({ lib, log }) => {
    const noop = () => {};
    lib.registerHandler(noop, { identifier: 'a', signal: 'SIGUSR2' });
    const classOf = ([name, ...args]) => {
      try {
        return lib[name](...args);
      } catch (error) {
        return error.constructor.name;
      }
    };
    log(
      ...[
        ['registerHandler', 42],
        ['registerHandler', 'not a function'],
        ['setCustomExitCode', 1.5],
      ].map(classOf),
    );
    const options = [
      { identifier: 'a' },
      { signal: 'SIGINT', phase: 1 },
      { signal: 'SIGKILL' },
      { signal: 'SIGUSR2' },
      { phase: 0 },
      { phase: 1.5 },
    ];
    const calls = [
      ...options.map((bad) => ['registerHandler', noop, bad]),
      ...[0, Infinity, '5'].map((bad) => ['setShutdownTimeout', bad]),
      ['addSignal', 'SIGSTOP'],
      ['setErrorHandlingStrategy', 'halt'],
    ];
    log(...new Set(calls.map(classOf)));
  },
  { lines: ['TypeError TypeError TypeError', 'Error'] },
);

test('the older forms work, and an event without an argument passes its name', async (t) => {
  const { seen } = await run(t, ({ lib, log }) => {
    log(lib.registerHandler((value) => log('second', value), 'old', 2));
    lib.registerHandler(() => log('first'));
    lib.registerSignalHandler('app:note', (value) => log(value), false);
    lib.registerSignalHandler('app:stop', () => log('own'));
    process.emit('app:note');
    process.emit('app:stop');
  });
  t.deepEqual(seen, { lines: ['old', 'app:note', 'own', 'first', 'second app:stop'], exit: 1 });
});

for (const options of [{}, { signal: 'SIGTERM' }]) {
  timed(
    `setShutdownTimeout(500) holds against a function that spins, with ${JSON.stringify(options)}`,
    async (t) => {
      const program = ({ lib, log, block, hold, args }) => {
        lib.setShutdownTimeout(500);
        lib.registerHandler(() => block(), args);
        hold();
        log('ready');
      };
      const { code, ms } = await run(t, program, { args: options });
      t.is(code, 1);
      t.true(ms < 1500);
    },
  );
}

test('a module gets the same argument and is terminated; errors are printed; DEBUG traces', async (t) => {
  const { lines, code, stderr } = await run(
    t,
    ({ lib, log, hold }) => {
      lib.setShutdownTimeout(1000);
      lib.registerHandler(() => JSON.parse('{'), { identifier: 'parser' });
      lib.registerHandler('./spin.js');
      hold();
      log('ready');
    },
    {
      files: { 'spin.js': 'export default (name) => { console.log(name); for (;;); }' },
      env: { DEBUG: 'shutdown-cleanup' },
    },
  );
  t.true(lines.includes('SIGTERM') && lines.includes('shutdown-cleanup: shutting down on SIGTERM'));
  t.regex(stderr, /parser .*SyntaxError/);
  t.is(code, 1);
});

same(
  "a slow non-terminating handler does not end the process, even under 'stop'",
  async ({ lib, log, sleep }) => {
    lib.setShutdownTimeout(100);
    lib.setErrorHandlingStrategy('stop');
    lib.registerHandler(() => sleep(250).then(() => log('reloaded')), {
      signal: 'SIGHUP',
      shouldTerminate: false,
    });
    lib.registerHandler(() => log('cleanup'));
    process.emit('SIGHUP');
  },
  { lines: ['reloaded', 'cleanup'] },
);

same(
  "a signal's own handler can set the timeout",
  ({ lib, log, sleep, hold }) => {
    lib.setShutdownTimeout(500);
    lib.registerHandler(() => lib.setShutdownTimeout(1900) ?? sleep(600), { signal: 'SIGTERM' });
    lib.registerHandler(() => sleep(700).then(() => log('saved')));
    hold();
    log('ready');
  },
  { lines: ['saved'], exit: 15 },
);

same(
  'a handler can set the strategy, for the errors that follow',
  ({ lib, log }) => {
    for (const step of ['throw', 'stop', 'log', 'throw', 'log']) {
      const acts = {
        throw: () => JSON.parse('{'),
        stop: () => lib.setErrorHandlingStrategy('stop'),
        log: () => log('ran'),
      };
      lib.registerHandler(acts[step]);
    }
  },
  { lines: ['ran'], exit: 1 },
);

same(
  "another signal's own handler runs during the shutdown",
  ({ lib, log, sleep }) => {
    lib.registerHandler((name) => log('own', name), { signal: 'SIGUSR2' });
    lib.registerHandler(async () => {
      process.kill(process.pid, 'SIGUSR2');
      log(await sleep(100, 'done'));
    });
  },
  { lines: ['own SIGUSR2', 'done'] },
);
