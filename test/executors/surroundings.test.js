import { spawnSync } from 'node:child_process';
import { chmodSync, readFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { readLines, ROOT, startService, statuses } from '../helpers/app.js';
import { eventually, isAlive } from '../helpers/child.js';
import test, { timed } from '../helpers/test.js';

const NOBODY = 65_534;
// A child that is started after `setuid` has to find Node and the package as that user.
const probe = { uid: NOBODY, gid: NOBODY, cwd: '/', timeout: 20_000 };
const canGiveUpRoot =
  process.getuid() === 0 &&
  spawnSync(process.execPath, [join(ROOT, 'dist/lastrites-core.cjs')], probe).status === 0;
const asRoot = canGiveUpRoot ? test : test.skip;

const SHOW = `import fs from 'node:fs';
  export default () => console.log(JSON.stringify({
    folder: process.cwd().split('/').at(-1),
    files: fs.readdirSync('.').slice(0, 1),
    umask: process.umask(),
    ids: [process.getuid(), process.geteuid(), process.getgid(), process.getegid()],
    groups: process.getgroups().toSorted(),
  }));`;

/** `before` and `after` are code, which runs before the child starts and once it is ready. */
async function withChange({ createShutdown, block, PROC, args }) {
  const fs = process.getBuiltinModule('fs');
  const shutdown = createShutdown({ timeout: 8000, triggers: ['SIGTERM', 'exit'] });
  const act = (code = '') =>
    process.getBuiltinModule('vm').runInThisContext(`(fs, shutdown, unregister) => { ${code} }`);
  act(args.before)(fs);
  const unregister = shutdown.register('./h.js', {
    isolate: 'process',
    phase: 2,
    reserve: 6000,
    ...(args.parts && { parts: () => args.parts }),
    ...args.handler,
  });
  if (args.ending === 'exit') process.on('SIGWINCH', () => process.exit());
  if (args.ending === 'rescue') shutdown.register(() => block(), { timeout: 200 });
  await shutdown.ready();
  fs.writeFileSync('children', fs.readFileSync(`${PROC}/self/task/${process.pid}/children`));
  await act(args.after)(fs, shutdown, unregister);
}

async function start(t, args, source = SHOW) {
  const app = await startService(t, withChange, { args, files: { 'h.js': source, 'var/old': '' } });
  for (const folder of [app.cwd, dirname(dirname(app.cwd))]) chmodSync(folder, 0o777);
  const pid = Number.parseInt(readFileSync(`${app.cwd}/children`, 'utf8'));
  t.teardown(() => isAlive(pid) && process.kill(pid, 'SIGKILL'));
  return { ...app, isChildGone: () => eventually(() => !isAlive(pid), 4000) };
}

async function see(t, args, source) {
  const app = await start(t, args, source);
  const { lines, code, stderr } = await app.kill(args.ending === 'exit' ? 'SIGWINCH' : 'SIGTERM');
  t.deepEqual([lines.length, code], [1, args.ending === 'rescue' ? 124 : 0], stderr);
  t.true(await app.isChildGone());
  return JSON.parse(lines[0]);
}

const DROP = `process.setgroups([7]); process.setgid(${NOBODY}); process.setuid(${NOBODY});`;

for (const ending of ['signal', 'exit', 'rescue']) {
  (ending === 'rescue' ? timed : test)(
    `${ending}: a child has the folder and umask of now`,
    async (t) => {
      const after = "process.chdir('var'); process.umask(0o57)";
      t.like(await see(t, { ending, after }), { folder: 'var', umask: 0o57 });
    },
  );

  asRoot(
    `${ending}: a child has the user and groups of now${ending === 'rescue' ? ' [timed]' : ''}`,
    async (t) => {
      t.like(await see(t, { ending, after: DROP }), {
        ids: Array(4).fill(NOBODY),
        groups: [NOBODY, 7],
      });
    },
  );
}

test('it follows into a folder that has taken the name of the old one', async (t) => {
  const after = `fs.renameSync('../var', '../other'); fs.mkdirSync('../var'); process.chdir('../var');`;
  const before = "fs.copyFileSync('h.js', 'var/h.js'); process.chdir('var')";
  const app = await startService(t, withChange, {
    args: { before, after },
    files: { 'h.js': SHOW, 'var/old': '' },
  });
  t.deepEqual(JSON.parse((await app.kill()).lines[0]).files, []);
});

test('it does not stay in the old folder if the new one is gone', async (t) => {
  const after = "process.chdir('var'); fs.rmSync('../var', { recursive: true })";
  t.like(await see(t, { after }), { folder: 'proc' });
});

test('it stays in a folder that is removed under both', async (t) => {
  const args = {
    before: "fs.copyFileSync('h.js', 'var/h.js'); process.chdir('var')",
    after: "fs.rmSync('../var', { recursive: true })",
  };
  const source =
    "import fs from 'node:fs'; export default () => fs.writeFileSync('../appended', 'here')";
  const app = await startService(t, withChange, { args, files: { 'h.js': source, 'var/old': '' } });
  t.deepEqual(readLines(await app.kill()), ['here']);
});

test('what a module has set for itself stays, unless the application has changed it', async (t) => {
  const source = `${SHOW} process.chdir('var'); process.umask(0o11);`;
  t.like(await see(t, { after: 'process.umask(0o57)' }, source), { folder: 'var', umask: 0o57 });
});

asRoot('it follows seteuid', async (t) => {
  const after = `process.setegid(7); process.seteuid(${NOBODY})`;
  t.like(await see(t, { after }), { ids: [0, NOBODY, 0, 7] });
});

asRoot('a module that has chosen its own user still runs', async (t) => {
  const app = await start(t, { after: DROP }, `${SHOW} process.setuid(1000);`);
  const result = await app.kill();
  t.deepEqual(
    [statuses(result), JSON.parse(result.lines[0]).ids[0], result.code],
    [{ h: 'ok' }, 1000, 0],
  );
  t.true(result.ms < 4000);
});

asRoot('a child that cannot give up root runs none of its parts', async (t) => {
  const source = `${SHOW} process.setuid = () => { throw new Error('refused'); };`;
  const { lines, rows } = await (
    await start(t, { after: DROP, parts: [1, 2, 3, 4, 5] }, source)
  ).kill();
  t.deepEqual([lines, rows.h.status], [[], 'failed']);
});

const SPINS = `${SHOW} setTimeout(() => { for (;;); }, 300);`;

for (const [title, after, source] of [
  ['unregistering', 'unregister()'],
  ['dispose()', 'return shutdown.dispose()'],
  ['unregistering, while it spins,', 'setTimeout(unregister, 600)', SPINS],
]) {
  asRoot(`${title} ends an idle child that is still root`, async (t) => {
    t.true(await (await start(t, { after: DROP + after }, source)).isChildGone());
  });
}

const NOTE = `import fs from 'node:fs';
  export default ({ reason }) => fs.appendFileSync(new URL('appended', import.meta.url),
    [reason.type, process.getuid(), process.cwd().split('/').at(-1)].join(' ') + '\\n');`;

for (const [title, args, signal, expected] of [
  ['has the user and folder of its registration after a death', {}, 'SIGKILL', ['event 0 app']],
  ['has those of now in a shutdown', {}, 'SIGTERM', [`signal ${NOBODY} var`]],
  ['runs once in a rescue [timed]', { ending: 'rescue' }, 'SIGTERM', [`signal ${NOBODY} var`]],
]) {
  asRoot(`after setuid, an afterDeath handler ${title}`, async (t) => {
    const after = `process.chdir('var'); ${DROP}`;
    const app = await start(t, { ...args, after, handler: { afterDeath: true } }, NOTE);
    await app.kill(signal);
    t.true(await app.isChildGone());
    t.deepEqual(readLines(app), expected);
  });
}

asRoot(
  'after setuid, unregistering cancels afterDeath though the application dies at once',
  async (t) => {
    const app = await startService(
      t,
      ({ createShutdown, PROC }) => {
        process.on('SIGWINCH', () => {
          const unregister = createShutdown().register('./h.js', {
            isolate: 'process',
            afterDeath: true,
          });
          console.log(
            process
              .getBuiltinModule('fs')
              .readFileSync(`${PROC}/self/task/${process.pid}/children`, 'utf8'),
          );
          process.setuid(65_534);
          unregister();
          process.kill(process.pid, 'SIGKILL');
        });
      },
      { files: { 'h.js': NOTE } },
    );
    const pid = Number.parseInt((await app.kill('SIGWINCH')).lines[0]);
    t.true(pid > 0 && (await eventually(() => !isAlive(pid))));
    t.deepEqual(readLines(app), []);
  },
);
