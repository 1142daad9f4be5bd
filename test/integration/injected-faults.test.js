// Each of our own steps on the way out is made to throw, and then to block in a native call. The
// steps are the functions and methods of the files below, in a build that has a hook in each.
import test from 'ava';
import { cpSync, existsSync, readdirSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { createProject, readLines, ROOT, runCommand, startApp } from '../helpers/app.js';

const FOLDERS = ['src/exit', 'src/watchdog', 'workers/watchdog'];
const FILES = [
  'src/report/reporter.ts',
  'src/report/publish.ts',
  'src/run/coordinator.ts',
  'src/waiting/linger.ts',
  'src/waiting/write-backlog.ts',
];
/** Nothing stands behind the start of the last resort. */
const TRUSTED = /last-resort\.ts (start|#start|#startKiller)$/;
/** With these the watchdog counts beats, before it has any doubt. They only compare numbers. */
const CANNOT_BLOCK =
  /^watchdog .* (isAlert|getSuspicion|getIdleInterval|startIfLate|accept|#swap)$/;
const HEAD =
  /^(?:(?:export )?(?:async )?function | {2}(?:async )?)(#?\w+)(?:<.*>)?\([^;{]*?(?:\{[^;{}]*\}[^;{]*?)*\): [^;=]*?\{$/gm;

const TIMEOUT = 700;
/** Far less than the block, which is what a failure would take. */
const LATEST = TIMEOUT + 2500;
const AT_ONCE = 4;

/** It does nothing until the program has set a spare shared cell, as the run starts. */
const HOOK = `function hook(step) {
  const { isMainThread, workerData } = process.getBuiltinModule('worker_threads');
  const fs = process.getBuiltinModule('fs');
  const cells = isMainThread ? globalThis[Symbol.for('lastrites.commons')]?.cells : workerData.sharedCells;
  const state = (globalThis.hookState ??= { seen: new Set(), fault: fs.readFileSync('fault', 'utf8') });
  const name = (isMainThread ? 'main ' : 'watchdog ') + step;
  if (!(cells && Atomics.load(cells, 15))) return;
  if (!state.fault && !state.seen.has(name)) fs.appendFileSync('steps', name + '\\n');
  state.seen.add(name);
  if (!state.fault.endsWith(' ' + name)) return;
  fs.writeFileSync('sprung', '');
  if (state.fault.startsWith('throws')) throw new Error('injected');
  process.getBuiltinModule('child_process').execSync('sleep 20', { stdio: 'ignore' });
}`;

let entry;

test.before(async (t) => {
  const context = { teardown: (step) => process.on('exit', step) };
  const cwd = createProject(context);
  for (const name of ['src', 'workers', 'build.js', 'tsconfig.json'])
    cpSync(join(ROOT, name), join(cwd, name), { recursive: true });
  const listed = FOLDERS.flatMap((one) =>
    readdirSync(join(cwd, one)).map((name) => join(one, name)),
  );
  for (const file of [...listed, ...FILES]) {
    const source = readFileSync(join(cwd, file), 'utf8');
    const hooked = source.replace(HEAD, (head, name) => `${head} hook('${file} ${name}');`);
    writeFileSync(join(cwd, file), `// @ts-nocheck\n${hooked}\n${HOOK}`);
  }
  // The declarations are not needed.
  const build = readFileSync(join(cwd, 'build.js'), 'utf8');
  writeFileSync(join(cwd, 'build.js'), build.slice(0, build.indexOf('const typescript')));
  const { code, stderr } = await runCommand(context, cwd, [process.execPath, 'build.js']);
  t.is(code, 0, stderr);
  entry = join(cwd, 'dist/index.js');
});

async function program({ handlers, block, args: { module, timeout, path } }) {
  const shutdown = (await import(module)).createShutdown({ timeout });
  if (path === 'a rescue') shutdown.register(() => block());
  if (path === 'process.exit()') process.on('SIGTERM', () => process.exit(0));
  shutdown.register(() => {}, { phase: 2 });
  shutdown.register(handlers, { phase: 2, reserve: 300, export: 'append', data: () => 'saved' });
  const { cells } = globalThis[Symbol.for('lastrites.commons')];
  await shutdown.ready();
  shutdown.on('start', () => Atomics.store(cells, 15, 1));
  return shutdown;
}

async function shutDownWith(t, path, fault = '') {
  const args = { module: entry, timeout: TIMEOUT, path };
  const app = startApp(t, program, { args, files: { fault }, mayHang: true, guard: 8000 });
  await app.waitFor(/^ready$/m);
  void app.kill();
  const exit = await app.exited;
  // What a blocked thread started would hold the pipes.
  app.killGroup();
  return { ...exit, cwd: app.cwd };
}

for (const [path, threads] of [
  ['a signal', ['main']],
  ['process.exit()', ['main', 'watchdog']],
  ['a rescue', ['main', 'watchdog']],
]) {
  for (const act of ['throws', 'blocks']) {
    test(`after ${path}, the process is gone in time whichever step ${act}`, async (t) => {
      const steps = readLines(await shutDownWith(t, path), 'steps');
      for (const thread of threads)
        t.true(steps.filter((step) => step.startsWith(thread)).length > 15, thread);
      const problems = [];
      const work = async () => {
        for (let step; (step = steps.shift());) {
          if (TRUSTED.test(step) || (act === 'blocks' && CANNOT_BLOCK.test(step))) continue;
          const result = await shutDownWith(t, path, `${act} ${step}`);
          if (result.ms > LATEST) problems.push(`${step}: gone after ${result.ms} ms`);
          // The run does not need every step, and 0 is the truth if nothing was lost.
          const isFatal = act === 'blocks' && existsSync(join(result.cwd, 'sprung'));
          const isLost = path === 'a rescue' || readLines(result).length === 0;
          if ((isFatal || isLost) && result.code === 0) problems.push(`${step}: exit 0`);
        }
      };
      await Promise.all(Array.from({ length: AT_ONCE }, work));
      t.deepEqual(problems, []);
    });
  }
}
