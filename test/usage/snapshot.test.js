// examples/snapshot: however it ends, the old snapshot or the new one is restored, whole and in order.
import { cpSync, mkdirSync, readdirSync, rmSync } from 'node:fs';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { pathToFileURL } from 'node:url';
import fc from 'fast-check';
import { commit, restore, write } from '../../examples/snapshot/store.ts';
import { createProject, ROOT } from '../helpers/app.js';
import { startChild } from '../helpers/child.js';
import test from '../helpers/test.js';

const APP = join(ROOT, 'examples/snapshot/app.ts');
/** Four parts and a half. */
const SIZE = 45_000;

const FILES = {
  // The example as it is. This adds the endings, and prints what the new snapshot has to begin with.
  'app.js': `import { writeSync } from 'node:fs';
    import { sessions, shutdown } from '${pathToFileURL(APP)}';
    shutdown.register(() => void writeSync(1, 'first ' + sessions.keys().next().value + '\\n'));
    process.on('SIGWINCH', () => process.exit(0));
    writeSync(1, 'armed\\n');
    if (process.env.STUCK) for (;;);`,
  // On any thread: before the call of node:fs that FAULT matches, spin or die.
  'fault.cjs': `const fs = require('node:fs');
    const [action, name, path] = process.env.FAULT.split(' ');
    const original = fs[name];
    fs[name] = (file, ...rest) => {
      if (String(file).endsWith(path)) {
        if (action === 'die') process.kill(process.pid, 'SIGKILL');
        for (;;);
      }
      return original(file, ...rest);
    };
    require('node:module').syncBuiltinESMExports();`,
};

/** A project whose `snapshot-1` begins with session 1. */
function createSaved(t) {
  const cwd = createProject(t, FILES);
  const folder = join(cwd, 'snapshots');
  const entries = Array.from({ length: SIZE }, (_, at) => [at + 1, { user: `user-${at + 1}` }]);
  for (const [part, slice] of [entries.slice(0, 5), entries.slice(5)].entries())
    write({ data: { folder, json: JSON.stringify(slice) }, part });
  commit({ data: { folder, size: SIZE } });
  return cwd;
}

function launch(t, cwd, env = {}) {
  const flags = env.FAULT ? ['-r', './fault.cjs'] : [];
  return startChild(t, [process.execPath, ...flags, '--import', 'tsx', 'app.js'], {
    cwd,
    env: { ENTRIES: String(SIZE), TIMEOUT: '25000', LASTRITES_REPORT: 'report.json', ...env },
    guard: 60_000,
  });
}

async function start(t, cwd, env) {
  const app = launch(t, cwd, env);
  await app.waitFor('armed');
  return app;
}

/** Checks that what is restored is whole and in order, and returns its first key. */
function readBack(t, cwd, size = SIZE) {
  const entries = [...restore(join(cwd, 'snapshots'))];
  const [[first]] = entries;
  const wrong = entries.findIndex(
    ([id, { user }], at) => id !== first + at || user !== `user-${id}`,
  );
  t.deepEqual({ size: entries.length, wrong }, { size, wrong: -1 });
  return first;
}

const list = (cwd) => readdirSync(join(cwd, 'snapshots')).toSorted();
const findFirst = ({ stdout }) => Number(/^first (\d+)/m.exec(stdout)?.[1]);

test('by its stated command, it saves 500,000 entries at a signal, and restores them', async (t) => {
  const cwd = createProject(t);
  const command = [process.execPath, '--import', 'tsx', APP];
  const options = { cwd, env: { TIMEOUT: '50000' }, guard: 90_000 };
  const app = startChild(t, command, options);
  await app.waitFor('ready');
  const { code, stderr } = await app.kill('SIGINT');
  t.regex(stderr, /ok +write .*\(50 parts\)\n +ok +commit/);
  t.is(code, 0);
  readBack(t, cwd, 500_000);
  t.is((await startChild(t, command, options).waitFor(/restored (\d+)/))[1], '500000');
});

for (const [ending, signal, env, exitCode] of [
  ['a signal', 'SIGTERM', {}, 0],
  ['process.exit()', 'SIGWINCH', {}, 0],
  ['a rescue', 'SIGTERM', { STUCK: '1', TIMEOUT: '9000' }, 124],
]) {
  test(`after ${ending}, the new snapshot has replaced the old`, async (t) => {
    const cwd = createSaved(t);
    const result = await (await start(t, cwd, env)).kill(signal);
    t.is(result.report.exitCode, exitCode, result.stderr);
    t.deepEqual([readBack(t, cwd), list(cwd)], [findFirst(result), ['snapshot-2']], result.stderr);
  });
}

test('after a failing part the old snapshot stays, and the next start removes the draft', async (t) => {
  const cwd = createSaved(t);
  const app = await start(t, cwd);
  mkdirSync(join(cwd, 'snapshots/draft/3.json.gz'), { recursive: true });
  const { code, rows } = await app.kill();
  t.like(rows, { write: { parts: { ok: 4, failed: 1 } }, commit: { status: 'skipped' } });
  t.deepEqual([code, readBack(t, cwd), list(cwd)], [1, 1, ['draft', 'snapshot-1']]);
  await start(t, cwd);
  t.deepEqual(list(cwd), ['snapshot-1']);
});

test('after the deadline has cut a part, the old snapshot stays', async (t) => {
  const cwd = createSaved(t);
  const env = { TIMEOUT: '2500', FAULT: 'spin writeFileSync /3.json.gz' };
  const { report, rows } = await (await start(t, cwd, env)).kill();
  t.like(rows, { write: { status: 'timeout' }, commit: { status: 'skipped' } });
  t.deepEqual([report.exitCode, readBack(t, cwd)], [124, 1]);
});

for (const [moment, FAULT, isNew] of [
  ['just before the commit', 'die renameSync /draft', false],
  ['just after the commit', 'die rmSync /snapshot-1', true],
]) {
  test(`after SIGKILL ${moment}, the ${isNew ? 'new' : 'old'} snapshot is restored`, async (t) => {
    const cwd = createSaved(t);
    const result = await (await start(t, cwd, { FAULT })).kill();
    t.deepEqual([result.signal, readBack(t, cwd)], ['SIGKILL', isNew ? findFirst(result) : 1]);
  });
}

test('after SIGKILL at random moments a snapshot is whole, and nothing stale piles up', async (t) => {
  const cwd = createSaved(t);
  const { ms } = await (await start(t, cwd)).kill();
  let saved = readBack(t, cwd);
  // One moment in each sixth of the time that the shutdown took.
  const percents = fc
    .sample(fc.noBias(fc.nat(16)), { seed: 20_261_224, numRuns: 6 })
    .map((offset, index) => index * 17 + offset);
  for (const percent of percents) {
    const app = await start(t, cwd);
    t.is(list(cwd).length, 1);
    void app.kill();
    await sleep((ms * percent) / 100);
    const result = await app.kill('SIGKILL');
    const first = readBack(t, cwd);
    t.true([saved, findFirst(result)].includes(first), `at ${percent}% of the shutdown`);
    t.true(list(cwd).length <= 2);
    saved = first;
  }
});

test('a snapshot that has lost a part stops the start, and is left as it is', async (t) => {
  const cwd = createSaved(t);
  rmSync(join(cwd, 'snapshots/snapshot-1/1.json.gz'));
  const { code, stderr } = await launch(t, cwd).done;
  t.regex(stderr, /ENOENT.*1\.json\.gz/);
  t.deepEqual([code, list(cwd)], [1, ['snapshot-1']]);
});

test('an empty Map is a snapshot too, the tenth follows the ninth, and other files stay', (t) => {
  const cwd = createSaved(t);
  const folder = join(cwd, 'snapshots');
  for (const name of ['snapshot-9', 'backup'])
    cpSync(join(folder, 'snapshot-1'), join(folder, name), { recursive: true });
  commit({ data: { folder, size: 0 } });
  t.deepEqual([restore(folder).size, list(cwd)], [0, ['backup', 'snapshot-10']]);
});
