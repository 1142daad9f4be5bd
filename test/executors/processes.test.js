import test from 'ava';
import { readFileSync } from 'node:fs';
import { shutDown, startService, statuses } from '../helpers/app.js';
import { eventually, isAlive } from '../helpers/child.js';

function isolated({ createShutdown, handlers, args }) {
  const shutdown = createShutdown();
  shutdown.register(handlers, { name: 'child', isolate: 'process', ...args });
  shutdown.register(handlers, { name: 'after', phase: 2, data: 'after' });
  return shutdown;
}

const areGone = (pids) => eventually(() => !pids.some(isAlive));
const childrenOf = ({ child: { pid } }) =>
  readFileSync(`/proc/${pid}/task/${pid}/children`, 'utf8').trim().split(' ');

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
