// Version 4. test/integration/neighbours.test.js has version 3, and the packages that use either.
import { readSnippets, READY, startSource } from '../helpers/docs.js';
import test from '../helpers/test.js';

const START = `import { onExit } from 'signal-exit';
  import { setTimeout as sleep } from 'node:timers/promises';
  const { log } = console;`;
const HOOK = 'onExit((code, signal) => log(`hook ${code} ${signal}`));';

async function stop(t, source, { signal, ...options } = {}) {
  const app = startSource(t, START + source, options);
  await app.waitFor(/^ready$/m);
  return app.kill(signal);
}

const run = (t, first, options, signal) =>
  stop(
    t,
    `${first};
    const shutdown = (await import('lastrites')).createShutdown(${JSON.stringify(options)});
    shutdown.register(async () => log(await sleep(50, 'handler'))); ${READY}`,
    { signal },
  );

test('under afterApp, signal-exit is not waited for, and its hooks come after the handlers', async (t) => {
  t.like(await run(t, HOOK, { afterApp: true }), {
    code: 0,
    stderr: '',
    lines: ['handler', 'hook null SIGTERM'],
    report: { app: undefined },
  });
});

for (const [title, listener, hook] of [
  [
    'was added by `once`',
    `process.once('SIGTERM', async () => { log(await sleep(50, 'app')); await shutdown.exit(); });`,
    'hook null SIGTERM',
  ],
  [
    'raises the signal again',
    `process.on('SIGTERM', async function stop() { log(await sleep(50, 'app')); process.off('SIGTERM', stop).kill(process.pid); });`,
    'hook null SIGTERM',
  ],
  [
    'has removed all others',
    `${HOOK.replace('log', 'void ')} process.removeAllListeners('SIGTERM').on('SIGTERM', async () => { log(await sleep(99, 'app')); await shutdown.exit(); });`,
    'hook 0 null',
  ],
]) {
  test(`beside a listener that ${title}, the order is the application, the handlers, the hooks`, async (t) => {
    const result = await run(t, listener + HOOK, { afterApp: true });
    t.like(result, { code: 0, stderr: '', lines: ['app', 'handler', hook] });
  });
}

test("signal-exit does not keep nodemon's SIGUSR2 from us, nor draw advice", async (t) => {
  const result = await run(t, HOOK, {}, 'SIGUSR2');
  t.like(result, { code: 0, stderr: '', lines: ['handler', 'hook 0 null'] });
});

test("an application's SIGUSR2 listener beside it is still left alone", async (t) => {
  const listener = "process.on('SIGUSR2', () => setTimeout(() => process.exit(7), 200))";
  t.like(await run(t, HOOK + listener, {}, 'SIGUSR2'), { code: 7, lines: ['hook 7 null'] });
});

test('a hook that claims the signal and never ends the process is cut at the deadline', async (t) => {
  const result = await run(t, 'onExit(() => true)', { afterApp: true, timeout: 1000 });
  t.like(result, { code: 124, lines: ['handler'] });
  t.regex(result.stderr, /a hook of signal-exit returned true/);
});

for (const [title, method, first] of [
  ['listens again for a second signal', 'once', "process.once('SIGTERM', () => process.exit(1))"],
  ['removes all listeners', 'on', "process.removeAllListeners('SIGTERM')"],
  ['removes itself a tick later', 'on', "process.nextTick(() => process.off('SIGTERM', stop))"],
]) {
  test(`under reraise, a listener that ${title} still goes first`, async (t) => {
    const listener = `process.${method}('SIGTERM', async function stop() {
      ${first}; log(await sleep(300, 'app')); await shutdown.exit();
    });`;
    const { lines } = await run(t, listener + HOOK, { afterApp: true, reraise: true });
    t.deepEqual(lines.slice(0, 2), ['app', 'handler']);
  });
}

test('the application does not run on after the hooks', async (t) => {
  const program = `import fs from 'node:fs';
    let isTidied = false;
    onExit(() => void (isTidied = true));
    const work = () => fs.stat('.', () => (isTidied && log('ran on'), work()));
    work()`;
  t.like(await run(t, program, { afterApp: true }), { code: 0, lines: ['handler'] });
});

test('the hooks wait for the handlers of a second instance', async (t) => {
  const other = `(await import('lastrites')).createShutdown({ afterApp: true }).register(async () => log(await sleep(300, 'slow')))`;
  const { lines } = await run(t, HOOK + other, { afterApp: true });
  t.deepEqual(lines, ['handler', 'slow', 'hook null SIGTERM']);
});

for (const [title, program] of [
  ['has only a hook', HOOK],
  ['has a `once` listener that ends nothing', `process.once('SIGTERM', () => log('bye')); ${HOOK}`],
  [
    'has a listener that removes itself',
    `process.on('SIGTERM', function stop() { process.off('SIGTERM', stop); log('bye') }); ${HOOK}`,
  ],
  ['exits in its listener', `process.on('SIGTERM', () => process.exit(3)); ${HOOK}`],
  [
    'claims the signal in its hook',
    "onExit(() => { void sleep(100, 'saved').then(log).then(() => process.exit(5)); return true; });",
  ],
]) {
  test(`a program that ${title} does the same with the preload`, async (t) => {
    const files = {
      'shutdown.js': readSnippets('docs/recipes.md', 'A program that you do not own')[0],
      'flush.js': 'export default () => {}',
    };
    const see = async (flags) => {
      const source = `${program} setInterval(() => {}, 1e6); log('ready');`;
      const { code, signal, lines, stderr } = await stop(t, source, { files, flags });
      return { code, signal, lines, stderr };
    };
    t.deepEqual(await see(['--import', './shutdown.js']), await see([]));
  });
}
