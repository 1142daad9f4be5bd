// The manual's recipe for saving and restoring state.
import test from 'ava';
import { join } from 'node:path';
import { bin, createProject, HEAVY, ROOT, runCommand, writeFiles } from '../helpers/app.js';
import { startChild } from '../helpers/child.js';
import { readSnippets } from '../helpers/docs.js';

const snippets = readSnippets(
  'docs/recipes.md',
  'Saving state and restoring it, in TypeScript',
  'ts',
);
const FILES = Object.fromEntries(snippets.map((text) => [/^\/\/ (\S+)/.exec(text)[1], text]));

test('its unit test passes under Vitest', async (t) => {
  const cwd = createProject(t, FILES);
  const { code, stdout, stderr } = await runCommand(t, cwd, [bin('vitest', HEAVY), 'run'], {
    TMPDIR: cwd,
  });
  t.regex(stdout, /1 passed/, stderr);
  t.is(code, 0);
});

test('it is strict TypeScript, and data of the wrong type is an error', async (t) => {
  const compilerOptions = {
    strict: true,
    noEmit: true,
    skipLibCheck: true,
    module: 'nodenext',
    target: 'esnext',
    types: ['node'],
    typeRoots: [join(ROOT, 'node_modules/@types')],
  };
  const cwd = createProject(t, { ...FILES, 'tsconfig.json': JSON.stringify({ compilerOptions }) });
  t.like(await runCommand(t, cwd, [bin('tsc')]), { code: 0, stdout: '' });
  writeFiles(cwd, { 'counts.ts': FILES['counts.ts'].replace('({ file, counts })', '({ file })') });
  t.regex((await runCommand(t, cwd, [bin('tsc')])).stdout, /counts\.ts.*error/);
});

test('a service has its state back at each start', async (t) => {
  const app = `import { createShutdown } from 'lastrites';
    import { openCounts } from './counts.js';
    const counts = openCounts(createShutdown(), 'counts.json');
    counts.starts = (counts.starts ?? 0) + 1;
    setInterval(() => {}, 1e6);
    console.log('start', counts.starts);`;
  const cwd = createProject(t, { ...FILES, 'app.ts': app });
  for (const count of [1, 2]) {
    const service = startChild(t, [process.execPath, '--import', 'tsx', 'app.ts'], { cwd });
    await service.waitFor('start');
    t.like(await service.kill(), { code: 0, lines: [`start ${count}`] });
  }
});
