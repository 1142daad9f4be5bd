// Published programs that handle the signal themselves, each with 3 s of work in flight. The control
// is the same program without us.
import test from 'ava';
import { execFileSync } from 'node:child_process';
import { join } from 'node:path';
import { bin, createProject, findFreePort, HEAVY, readLines, runCommand } from '../helpers/app.js';
import { startChild } from '../helpers/child.js';
import { readSnippets, startSource, writeRecipe } from '../helpers/docs.js';

const [RECIPE] = readSnippets('docs/recipes.md', 'A program that you do not own');
const FILES = {
  'shutdown.js': RECIPE,
  'default.js': "(await import('lastrites')).createShutdown();",
  'flush.js': `import { appendFileSync } from 'node:fs';
    export default ({ data }) => appendFileSync('appended', JSON.stringify(data) + '\\n');`,
};
const WAYS = [
  ['without us', [], [], 0],
  ['beside a default createShutdown()', ['--import', './default.js'], [], 0],
  ['under the preload', ['--import', './shutdown.js'], ['["late"]'], 'SIGTERM'],
];

for (const [title, flags, saved, ending] of WAYS) {
  test(`Node-RED closes its slow node ${title}`, async (t) => {
    const cwd = createProject(t, {
      ...FILES,
      'red/package.json': '{}',
      'red/settings.js': `module.exports = { uiHost: '127.0.0.1', uiPort: ${await findFreePort()}, flowFile: 'flows.json',
        credentialSecret: false, httpAdminRoot: false, externalModules: { autoInstall: false } };`,
      'red/flows.json': '[{ "id": "t", "type": "tab" }, { "id": "n", "z": "t", "type": "slow" }]',
      'red/nodes/slow.html': '',
      'red/nodes/slow.js': `module.exports = (RED) => RED.nodes.registerType('slow', function (config) {
        RED.nodes.createNode(this, config);
        this.on('close', (done) => setTimeout(() => done(console.log('closed', (globalThis.events = ['late']))), 3000));
        console.log('node is up');
      });`,
    });
    const red = [join(HEAVY, 'node-red/red.js'), '--no-telemetry', '--userDir', 'red'];
    const app = startChild(t, [process.execPath, ...flags, ...red], { cwd });
    await app.waitFor(/node is up[^]*Started flows/);
    const result = await app.kill();
    t.regex(result.stdout, /closed[^]*Stopped flows/);
    t.deepEqual([result.code ?? result.signal, readLines(result)], [ending, saved]);
  });
}

const SPAWNS = `import { fork } from 'node:child_process';
  import { once } from 'node:events';
  import { Worker } from 'node:worker_threads';
  await Promise.all([once(new Worker('./other.js'), 'exit'), once(fork('./other.js'), 'exit')]);`;

test("the preload stays idle in the program's workers and forks", async (t) => {
  const files = { ...FILES, 'other.js': '' };
  const result = await startSource(t, SPAWNS, { files, flags: WAYS[2][1] }).done;
  t.deepEqual([result.code, result.stderr, readLines(result)], [0, '', ['[]']]);
});

test('a preload without the condition is told to add it', async (t) => {
  const files = { ...FILES, 'other.js': '' };
  const { stderr } = await startSource(t, SPAWNS, { files, flags: WAYS[1][1] }).done;
  t.regex(stderr, /NOT_MAIN_THREAD.*preload.*`isMainThread`/);
});

test('SvelteKit answers its request, with us and without', async (t) => {
  const cwd = createProject(t, {
    ...FILES,
    'vite.config.js': `import adapter from '@sveltejs/adapter-node';
      import { sveltekit } from '@sveltejs/kit/vite';
      export default { plugins: [sveltekit({ adapter: adapter() })] };`,
    'src/app.html': '<html><head>%sveltekit.head%</head><body>%sveltekit.body%</body></html>',
    'src/routes/+server.js': `export async function GET() {
      console.log('begun');
      await new Promise((resolve) => setTimeout(resolve, 3000));
      globalThis.events = ['late'];
      return new Response('done');
    }`,
  });
  const built = await runCommand(t, cwd, [bin('vite', HEAVY), 'build']);
  t.is(built.code, 0, built.stdout + built.stderr);
  for (const [title, flags, saved, ending] of WAYS) {
    const env = { HOST: '127.0.0.1', PORT: String(await findFreePort()) };
    const app = startChild(t, [process.execPath, ...flags, 'build/index.js'], { cwd, env });
    await app.waitFor('Listening');
    const answer = fetch(`http://127.0.0.1:${env.PORT}`).then((response) => response.text());
    await app.waitFor('begun');
    const result = await app.kill();
    t.deepEqual(
      [await answer, result.code ?? result.signal, readLines(result)],
      ['done', ending, saved],
      title,
    );
  }
});

const APOLLO = `import { ApolloServer } from '@apollo/server';
  import { startStandaloneServer } from '@apollo/server/standalone';
  const pool = { end: async () => console.log('pool ended') };
  const slow = () => new Promise((resolve) => setTimeout(() => resolve(console.log('answered') ?? 1), 3000, console.log('begun')));
  const apollo = new ApolloServer({ typeDefs: 'type Query { slow: Int }', resolvers: { Query: { slow } } });`;
const LISTEN =
  "console.log((await startStandaloneServer(apollo, { listen: { host: '127.0.0.1', port: 0 } })).url);";
const LATER = "shutdown.register(() => console.log('later phase'), { phase: 2 });";

for (const [title, source, lines, ending] of [
  ['without us', `${APOLLO} ${LISTEN}`, ['answered'], 'SIGINT'],
  [
    'with the recipe',
    writeRecipe('Apollo Server', { before: APOLLO, after: LATER + LISTEN }),
    ['answered', 'pool ended', 'later phase'],
    0,
  ],
  [
    'beside a default createShutdown()',
    `${APOLLO} const shutdown = (await import('lastrites')).createShutdown();
    shutdown.register(() => new Promise((resolve) => setTimeout(resolve, 4000))); ${LATER} ${LISTEN}`,
    ['answered', 'later phase'],
    0,
  ],
]) {
  test(`Apollo Server answers its query after one Ctrl+C ${title}`, async (t) => {
    const app = startSource(t, source, {
      env: { NODE_ENV: 'production', APOLLO_TELEMETRY_DISABLED: 'true' },
    });
    const [, port] = await app.waitFor(/http:.*:(\d+)/);
    const answer = fetch(`http://127.0.0.1:${port}`, {
      method: 'POST',
      headers: { 'content-type': 'application/json' },
      body: '{"query":"{ slow }"}',
    }).then((response) => response.json());
    await app.waitFor('begun');
    const result = await app.kill('SIGINT');
    t.deepEqual(await answer, { data: { slow: 1 } });
    t.deepEqual([result.lines.slice(2), result.code ?? result.signal], [lines, ending]);
  });
}

const PLAYWRIGHT = `import { chromium } from 'playwright-core';
  const launchOptions = {
    executablePath: ${JSON.stringify(execFileSync('which', ['chromium'], { encoding: 'utf8' }).trim())},
    args: ['--disable-quic', '--host-resolver-rules=MAP * ~NOTFOUND'],
  };
  async function scrape(browser) {
    const page = await browser.newPage();
    console.log('ready');
    console.log(await page.evaluate(() => new Promise((resolve) => setTimeout(resolve, 3000, 'scraped'))));
  }`;

for (const [title, source, lines] of [
  [
    'loses its job without us',
    `${PLAYWRIGHT} await scrape(await chromium.launch(launchOptions));`,
    [],
  ],
  [
    'finishes its job with the recipe',
    writeRecipe('Playwright', { before: PLAYWRIGHT }),
    ['scraped'],
  ],
]) {
  test(`Playwright ${title}`, async (t) => {
    const app = startSource(t, source, { guard: 90_000 });
    await app.waitFor(/^ready$/m);
    const result = await app.kill();
    t.deepEqual([result.lines, result.code === 0], [lines, lines.length > 0]);
  });
}

const START_UP = `const connect = async () => ({ end: () => console.log('pool ended') });
  const migrate = () => new Promise((resolve) => setTimeout(() => resolve(console.log('migrated')), 3000, console.log('ready')));
  const listen = () => console.log('listening');`;

for (const [title, source, lines] of [
  ['cuts a migration without us', `${START_UP} await migrate();`, []],
  [
    'lets the migration finish, and nothing more start',
    writeRecipe('A signal during start-up', { before: START_UP }),
    ['migrated', 'pool ended'],
  ],
]) {
  test(`a signal during start-up ${title}`, async (t) => {
    const app = startSource(t, source);
    await app.waitFor(/^ready$/m);
    const result = await app.kill();
    t.deepEqual([result.lines, result.code === 0], [lines, lines.length > 0]);
  });
}
