import { readFileSync } from 'node:fs';
import { runScript, shutDown, startService, statuses } from '../helpers/app.js';
import { eventually, isAlive } from '../helpers/child.js';
import { PROC } from '../helpers/proc.js';
import test, { timed } from '../helpers/test.js';

function isolated({ createShutdown, handlers, args }) {
  const shutdown = createShutdown();
  shutdown.register(handlers, { name: 'child', isolate: 'process', ...args });
  shutdown.register(handlers, { name: 'after', phase: 2, data: 'after' });
  return shutdown;
}

const areGone = (pids) => eventually(() => !pids.some(isAlive));
const childrenOf = ({ child: { pid } }) =>
  readFileSync(`${PROC}/${pid}/task/${pid}/children`, 'utf8').trim().split(' ');

test('a segfault costs that handler alone', async (t) => {
  const result = await shutDown(t, isolated, { args: { export: 'segfault' } });
  t.deepEqual(statuses(result), { child: 'crashed', after: 'ok' });
  t.regex(result.rows.child.error.message, /SIGSEGV/);
});

test('at its timeout the whole process group is killed', async (t) => {
  const { stdout, code } = await shutDown(t, isolated, {
    args: { export: 'spawnThenSpin', timeout: 700 },
  });
  t.true(await areGone(/pids (\d+) (\d+)/.exec(stdout).slice(1)));
  t.is(code, 124);
});

test('a spinning child and its subprocess die when the parent is killed', async (t) => {
  const app = await startService(t, isolated, { args: { export: 'spawnThenSpin' } });
  void app.kill();
  const [, ...pids] = await app.waitFor(/pids (\d+) (\d+)\n/);
  t.true(pids.every(isAlive));
  await app.kill('SIGKILL');
  t.true(await areGone(pids));
});

test('an idle child dies when the parent is killed', async (t) => {
  const app = await startService(t, isolated, { args: {} });
  const pids = childrenOf(app);
  t.true(pids.length === 1 && pids.every(isAlive));
  await app.kill('SIGKILL');
  t.true(await areGone(pids));
});

test('neither a Ctrl+C to the group nor a SIGTERM to every process kills the child early', async (t) => {
  const app = await startService(t, isolated, { args: { export: 'nap', data: 200 } });
  process.kill(Number(childrenOf(app)[0]), 'SIGTERM');
  app.killGroup('SIGINT');
  t.like(await app.done, { code: 0, stderr: '', lines: ['begin 0', 'end 0', 'after'] });
});

timed('a child needs nothing of the main thread for its large data or its output', async (t) => {
  const result = await shutDown(t, ({ createShutdown, handlers, block }) => {
    const shutdown = createShutdown({ timeout: 2500 });
    const data = () => Buffer.alloc(5e6);
    shutdown.register(handlers, { name: 'data', isolate: 'process', export: 'measure', data });
    shutdown.register(handlers, { name: 'output', isolate: 'process', export: 'writeMegabyte' });
    shutdown.register(() => block(), { name: 'hog' });
    return shutdown;
  });
  t.deepEqual(statuses(result), { data: 'ok', output: 'ok', hog: 'timeout' });
  t.true(result.lines.includes('got 5000000'));
});

test('a child that is signalled while it starts is replaced', async (t) => {
  const result = await runScript(t, async ({ createShutdown, handlers, PROC }) => {
    createShutdown().register(handlers, { isolate: 'process', data: 'saved' });
    await Promise.resolve();
    const children = `${PROC}/self/task/${process.pid}/children`;
    process.kill(Number(process.getBuiltinModule('fs').readFileSync(children, 'utf8')) || NaN);
  });
  t.like(result, { code: 0, lines: ['saved'], stderr: '' });
});

test('where no file can be made, data and output go through pipes', async (t) => {
  const result = await runScript(t, ({ createShutdown, handlers }) => {
    const fs = process.getBuiltinModule('fs');
    const { openSync } = fs;
    fs.openSync = (file, flags, ...rest) =>
      openSync(flags === 'wx+' ? '/no/where' : file, flags, ...rest);
    createShutdown().register(handlers, {
      isolate: 'process',
      export: 'measure',
      data: Buffer.alloc(1e6),
    });
  });
  t.like(result, { code: 0, lines: ['got 1000000'] });
});
