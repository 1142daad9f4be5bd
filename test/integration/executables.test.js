// Where process.execPath is the application, and where another program takes the process's place.
import test from 'ava';
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { bin, HEAVY, readLines, runCommand } from '../helpers/app.js';
import { startChild } from '../helpers/child.js';
import { createPackedProject } from '../helpers/packed.js';

const BUN = bin('bun', HEAVY);
const QUIET = { DO_NOT_TRACK: '1', BUN_ENABLE_CRASH_REPORTING: '0', DENO_NO_UPDATE_CHECK: '1' };
const NODE = [process.execPath];
const RUNTIMES = { Node: NODE, Bun: [BUN, '--no-install'] };

/** It gives the last resort, the replacement of the process and an isolated handler each a reason to start. */
const APP = `import fs from 'node:fs';
  import { createShutdown } from 'lastrites';
  // A second copy leaves at once, so that nothing can multiply.
  const starts = process.env.STARTS;
  const isFirst = !fs.existsSync(starts);
  fs.appendFileSync(starts, 'application\\n');
  if (!isFirst) process.exit();
  const shutdown = createShutdown({ timeout: 8000, reportFile: 'report.json' });
  shutdown.register(() => { for (const end = Date.now() + 1000; Date.now() < end; ); });
  shutdown.register(() => new Promise(() => {}), { timeout: 100, phase: 2 });
  shutdown.register(process.cwd() + '/flush.mjs', { name: 'child', isolate: 'process', phase: 3 });
  setInterval(() => {}, 1000);
  process.kill(process.pid, 'SIGTERM');`;

function createApp(t, files) {
  const all = { 'app.mjs': APP, 'flush.mjs': 'export default () => {}', ...files };
  return createPackedProject(t, all, { tools: false });
}

async function expectOneStart(t, cwd, command) {
  const env = { ...QUIET, STARTS: join(cwd, 'starts') };
  const result = await startChild(t, command, { cwd, env }).done;
  t.deepEqual(readLines(result, 'starts'), ['application'], result.stderr);
  t.is(result.code, 124);
  t.regex(JSON.stringify(result.rows.child.error), /is a packaged application/);
}

test('a compiled Bun program is not started again', async (t) => {
  const cwd = createApp(t);
  // Left outside, the package has the files that an isolated handler needs.
  const flags = [
    '--compile',
    '--compile-autoload-package-json',
    '--external=lastrites',
    '--outfile=app',
  ];
  const built = await runCommand(t, cwd, [BUN, 'build', ...flags, 'app.mjs'], QUIET);
  t.is(built.code, 0, built.stderr);
  await expectOneStart(t, cwd, ['./app']);
});

// Building these takes a download, so each is a runtime that shows the same marks.
for (const [title, command, disguise] of [
  ['a single executable', NODE, "process.getBuiltinModule('node:sea').isSea = () => true"],
  ['a program from pkg', NODE, 'process.pkg = {}'],
  ['Electron', NODE, "process.versions.electron = '30.0.0'; process.type = 'browser'"],
  [
    'a program from deno compile',
    [bin('deno', HEAVY), 'run', '-A', '--node-modules-dir=manual'],
    "Object.defineProperty(Deno, 'build', { value: { ...Deno.build, standalone: true } })",
  ],
]) {
  test(`${title} is not started again, even with no shell`, async (t) => {
    const cwd = createApp(t, {
      'main.mjs': `import fs from 'node:fs';
        ${disguise};
        process.execPath = process.cwd() + '/packaged';
        const { accessSync } = fs;
        fs.accessSync = (file, mode) => accessSync(file === '/bin/sh' ? 'missing' : file, mode);
        await import('./app.mjs');`,
    });
    writeFileSync(join(cwd, 'packaged'), `#!/bin/sh\necho again >>'${cwd}/starts'`, {
      mode: 0o755,
    });
    await expectOneStart(t, cwd, [...command, 'main.mjs']);
  });
}

test('Electron that was started as Node runs an isolated handler', async (t) => {
  const cwd = createApp(t, {
    'main.mjs': "process.versions.electron = '30.0.0'; await import('./app.mjs');",
  });
  const env = { ELECTRON_RUN_AS_NODE: '1', STARTS: join(cwd, 'starts') };
  const { rows } = await startChild(t, [...NODE, 'main.mjs'], { cwd, env }).done;
  t.is(rows.child.status, 'ok');
});

for (const [runtime, command] of Object.entries(RUNTIMES)) {
  // The watchdog starts the last resort after 100 ms of silence, so the shorter blocks meet that start.
  for (const [where, ms] of [
    ...[110, 130, 600].map((block) => ['a handler', block]),
    ['an exit listener', 600],
  ]) {
    test(`${runtime}: a successor that ${where} starts after ${ms} ms outlives the deadline`, async (t) => {
      const cwd = createApp(t, {
        'app.mjs': `import { createShutdown } from 'lastrites';
          const shutdown = createShutdown({ timeout: 2500 });
          const restart = () => process.execve('/bin/sh', ['sh', '-c', 'sleep 4; echo successor'], process.env);
          shutdown.register(() => {
            for (const end = Date.now() + ${ms}; Date.now() < end; );
            ${where === 'a handler' ? 'restart()' : "process.on('exit', restart)"};
          });
          await shutdown.ready();
          setInterval(() => {}, 1000);
          process.kill(process.pid, 'SIGTERM');`,
      });
      const result = await startChild(t, [...command, 'app.mjs'], { cwd, env: QUIET }).done;
      t.like(result, { code: 0, lines: ['successor'] }, result.stderr);
    });
  }
}
