import { readFileSync } from 'node:fs';
import { readLines, startApp, startService } from '../helpers/app.js';
import { eventually, isAlive } from '../helpers/child.js';
import test, { timed } from '../helpers/test.js';

function withLock({ createShutdown, handlers, block, log, PROC, args = {} }) {
  const { execSync } = process.getBuiltinModule('child_process');
  const shutdown = createShutdown({ timeout: 1500, warm: false, ...args.shutdown });
  const options = {
    export: 'appendLater',
    isolate: 'process',
    afterDeath: true,
    phase: 2,
    reserve: 800,
  };
  const unregister = shutdown.register(handlers, { ...options, ...args.handler });
  const acts = {
    spin: () => shutdown.register(() => block()),
    native: () => shutdown.register(() => execSync('sleep 20', { stdio: 'ignore' })),
    fail: () => shutdown.register(() => JSON.parse('{')),
    failThenExit: () => acts.fail() && process.on('SIGTERM', () => process.exit(0)),
    unregister,
    dispose: () => void shutdown.dispose(),
    exit: () => process.on('SIGWINCH', () => process.exit(0)),
    hoard: () => process.on('SIGWINCH', async () => (await import(handlers)).hoardInChunks()),
    die: () => process.kill(process.pid, 'SIGKILL'),
  };
  const children = `${PROC}/${process.pid}/task/${process.pid}/children`;
  process.getBuiltinModule('fs').writeFileSync('child', execSync(`cut -d' ' -f1 ${children}`));
  acts[args.act]?.();
  log('registered');
  return args.act === 'dispose' ? undefined : shutdown;
}

/** What the handler had written by the time that its child was gone. */
async function settle(t, app) {
  await app.exited;
  const pid = Number(readFileSync(`${app.cwd}/child`, 'utf8'));
  t.true(pid > 0 && (await eventually(() => !isAlive(pid))));
  return readLines(app);
}

for (const [title, args, signal, expected] of [
  ['runs after SIGKILL', {}, 'SIGKILL', ['death']],
  ['runs after a segfault', {}, 'SIGSEGV', ['death']],
  ['runs after a full heap', { act: 'hoard' }, 'SIGWINCH', ['death']],
  ['runs after a process.exit() that is no trigger', { act: 'exit' }, 'SIGWINCH', ['death']],
  ['runs once in an ordinary shutdown', {}, 'SIGTERM', ['SIGTERM']],
  ['runs once in a rescue', { act: 'spin' }, 'SIGTERM', ['SIGTERM']],
  ['runs once in a rescue that ends by SIGKILL', { act: 'native' }, 'SIGTERM', ['SIGTERM']],
  ['is cancelled by unregistering', { act: 'unregister' }, 'SIGKILL', []],
  ['is cancelled by dispose()', { act: 'dispose' }, 'SIGKILL', []],
  ["is left out by 'stop'", { act: 'fail', shutdown: { onError: 'stop' } }, 'SIGTERM', []],
  [
    "is left out by 'stop' inside process.exit()",
    { act: 'failThenExit', shutdown: { onError: 'stop' } },
    'SIGTERM',
    [],
  ],
  ['is killed at its timeout', { handler: { export: 'logThenSpin', timeout: 200 } }, 'SIGKILL', []],
]) {
  (title.includes('rescue') ? timed : test)(
    `an afterDeath handler ${title}, and leaves no orphan`,
    async (t) => {
      const app = await startService(t, withLock, {
        args,
        flags: ['--max-old-space-size=128'],
        prefix: ['sh', '-c', 'ulimit -c 0; exec "$0" "$@"'],
      });
      void app.kill(signal);
      t.deepEqual(await settle(t, app), expected);
    },
  );
}

test('it runs even if the application dies before the child has started, and can still log', async (t) => {
  const app = startApp(t, withLock, { args: { act: 'die' } });
  t.deepEqual(await settle(t, app), ['death']);
  t.deepEqual((await app.done).lines, ['begun', 'done']);
});

test('one that is running as the application dies finishes, once', async (t) => {
  const app = await startService(t, withLock, { args: { handler: { data: { ms: 400 } } } });
  void app.kill();
  await app.waitFor('begun');
  void app.kill('SIGKILL');
  t.deepEqual(await settle(t, app), ['SIGTERM']);
});

test('one that the run had no time for is still run, by its child', async (t) => {
  const app = await startService(t, async ({ createShutdown, handlers, block }) => {
    const shutdown = createShutdown({ timeout: 100, triggers: [] });
    // run() has no watchdog, so this function uses up the overtime as well.
    shutdown.register(() => block(600));
    const options = { export: 'appendLater', isolate: 'process', afterDeath: true };
    shutdown.register(handlers, { name: 'late', phase: 2, ...options });
    await shutdown.ready();
    await shutdown.run();
  });
  t.like((await app.kill('SIGKILL')).rows.late, { status: 'skipped' });
  t.true(await eventually(() => readLines(app).join() === 'death'));
});

test('it needs no turn of the event loop for large data', async (t) => {
  const app = startApp(t, ({ createShutdown, handlers }) => {
    const options = { export: 'append', isolate: 'process', afterDeath: true };
    createShutdown().register(handlers, { ...options, data: 'x'.repeat(2e6) });
    process.kill(process.pid, 'SIGKILL');
  });
  t.true(await eventually(() => readLines(app)[0]?.length === 2e6));
});
