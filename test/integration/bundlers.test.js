import test from 'ava';
import { cpSync, readdirSync, symlinkSync } from 'node:fs';
import { join } from 'node:path';
import { nodeFileTrace } from '@vercel/nft';
import { buildSync } from 'esbuild';
import webpack from 'webpack';
import { JAVASCRIPT, RAN } from '../fixtures/projects.js';
import { bin, createFolder, findFreePort, HEAVY, readLines, runCommand } from '../helpers/app.js';
import { startChild } from '../helpers/child.js';
import { readSnippets } from '../helpers/docs.js';
import { createPackedProject } from '../helpers/packed.js';

const FILES = {
  ...JAVASCRIPT,
  'functions.mjs': `import { createShutdown } from 'lastrites';
    import { drain } from 'lastrites/http';
    import adeiu from 'lastrites/adeiu';
    import registry from 'lastrites/cleanup-registry';
    const shutdown = createShutdown({ timeout: 500 });
    shutdown.register(drain(process.getBuiltinModule('http').createServer()));
    shutdown.register(() => { console.log(typeof adeiu, typeof registry.CleanupRegistry); for (;;); }, { phase: 2 });`,
  'modules.mjs': `import { createShutdown } from 'lastrites';
    createShutdown({ warm: false }).register(process.env.HANDLER, { data: 3 });
    console.error('started');`,
};

const esbuild = (format) => (t, cwd, entry, external) => {
  const outfile = `out/index.${format === 'esm' ? 'mjs' : 'cjs'}`;
  const options = { absWorkingDir: cwd, entryPoints: [entry], outfile, format, external };
  t.deepEqual(buildSync({ ...options, bundle: true, minify: true, platform: 'node' }).warnings, []);
};

/** Each writes `out/index.*`. */
const BUNDLERS = {
  'esbuild to ESM': esbuild('esm'),
  'esbuild to CommonJS': esbuild('cjs'),
  async webpack(t, context, entry, external) {
    const externals = Object.fromEntries(external.map((name) => [name, `commonjs ${name}`]));
    const output = { path: join(context, 'out'), filename: 'index.cjs' };
    const options = {
      context,
      entry: `./${entry}`,
      target: 'node',
      mode: 'production',
      externals,
      output,
    };
    const stats = await new Promise((resolve) => webpack(options, (_, result) => resolve(result)));
    t.is(stats.toString('errors-warnings'), 'webpack compiled successfully');
  },
  async ncc(t, cwd, entry, external) {
    const flags = external.flatMap((name) => ['-e', name]);
    t.like(
      await runCommand(t, cwd, [
        bin('ncc', HEAVY),
        'build',
        entry,
        '-m',
        '-C',
        '-o',
        'out',
        ...flags,
      ]),
      { code: 0 },
    );
  },
};

const findBundle = (folder) => readdirSync(folder).find((name) => name.startsWith('index.'));

for (const [name, bundle] of Object.entries(BUNDLERS)) {
  test(`${name}: with functions only, the one file runs alone, watchdog included`, async (t) => {
    const cwd = createPackedProject(t, FILES, { tools: false });
    await bundle(t, cwd, 'functions.mjs', []);
    const [alone, file] = [createFolder(t), findBundle(join(cwd, 'out'))];
    cpSync(join(cwd, 'out', file), join(alone, file));
    const { code, lines, stderr } = await runCommand(t, alone, [process.execPath, file]);
    t.deepEqual([code, lines], [124, ['function function']]);
    t.regex(stderr, /ok +drain [^]*the main thread was stuck/);
  });

  test(`${name}: with a module, what is missing is named at start-up, and the remedy works`, async (t) => {
    const cwd = createPackedProject(t, FILES, { tools: false });
    const run = async (external) => {
      await bundle(t, cwd, 'modules.mjs', external);
      const alone = createFolder(t);
      cpSync(join(cwd, 'out'), alone, { recursive: true });
      if (external.length > 0) symlinkSync(join(cwd, 'node_modules'), join(alone, 'node_modules'));
      return runCommand(t, alone, [process.execPath, findBundle(alone)], {
        HANDLER: join(cwd, 'flush.cjs'),
      });
    };
    const { code, stderr } = await run([]);
    t.regex(
      stderr,
      /^Error: A handler module needs .*--external:lastrites[^]*ERR_LASTRITES_BUNDLED/m,
    );
    t.notRegex(stderr, /^started$/m);
    t.is(code, 1);
    t.like(await run(['lastrites']), RAN);
  });
}

for (const app of ['app.mjs', 'app.cjs']) {
  test(`@vercel/nft traces all that ${app} needs`, async (t) => {
    const base = createPackedProject(t, JAVASCRIPT, { tools: false });
    const cwd = createFolder(t);
    for (const file of (await nodeFileTrace([join(base, app)], { base })).fileList)
      cpSync(join(base, file), join(cwd, file));
    t.like(await runCommand(t, cwd, [process.execPath, app]), { ...RAN, stderr: '' });
  });
}

test("Next's standalone output flushes, with the manual's recipe", async (t) => {
  const [config, instrumentation] = readSnippets('docs/deploying.md', 'Next.js');
  const cwd = createPackedProject(
    t,
    {
      'next.config.mjs': config,
      'instrumentation.js': instrumentation.replace('{\n', '{ if (process.env.CONTROL) return;\n'),
      'shutdown/flush.mjs': `import { appendFileSync } from 'node:fs';
        export default ({ data }) => new Promise((done) => setTimeout(done, 500)).then(() => appendFileSync('appended', data.join()));`,
      'app/event/route.js': `export async function POST() {
          console.log('begun');
          await new Promise((resolve) => setTimeout(resolve, 3000));
          return new Response(String((globalThis.events ??= []).push('click')));
        }`,
    },
    { tools: false },
  );
  // Turbopack follows no link out of the project.
  const copy = ['cp', '-aln', `${HEAVY}/.`, 'node_modules'];
  if ((await runCommand(t, cwd, copy)).code !== 0) await runCommand(t, cwd, copy.with(1, '-an'));
  const built = await runCommand(t, cwd, ['node_modules/.bin/next', 'build'], {
    NEXT_TELEMETRY_DISABLED: '1',
  });
  t.is(built.code, 0, built.stdout + built.stderr);

  const alone = createFolder(t);
  cpSync(join(cwd, '.next/standalone'), alone, { recursive: true, verbatimSymlinks: true });
  const env = {
    PORT: String(await findFreePort()),
    HOSTNAME: '127.0.0.1',
    NEXT_TELEMETRY_DISABLED: '1',
  };
  for (const [CONTROL, saved] of [
    ['1', []],
    ['', ['click']],
  ]) {
    const app = startChild(t, [process.execPath, 'server.js'], {
      cwd: alone,
      env: { ...env, CONTROL },
    });
    await app.waitFor('Ready');
    // Next would wait for a keep-alive connection to time out.
    const options = { method: 'POST', headers: { connection: 'close' } };
    const text = fetch(`http://127.0.0.1:${env.PORT}/event`, options).then((answer) =>
      answer.text(),
    );
    await app.waitFor('begun');
    const result = await app.kill();
    t.deepEqual([await text, readLines(result), result.stderr], ['1', saved, '']);
  }
});
