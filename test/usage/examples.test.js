import { once } from 'node:events';
import { readdirSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { gunzipSync } from 'node:zlib';
import { WebSocket } from 'ws';
import { audit } from '../../examples/collector/read-back.js';
import { createFolder, createProject, ROOT, writeFiles } from '../helpers/app.js';
import { startChild } from '../helpers/child.js';
import { readSnippets, startSource } from '../helpers/docs.js';
import test from '../helpers/test.js';

function start(t, name, { args = [], files } = {}) {
  const cwd = createFolder(t, files);
  return startChild(t, [process.execPath, join(ROOT, 'examples', name), ...args], {
    cwd,
    env: { INIT_CWD: cwd },
  });
}

async function interrupt(t, name) {
  const app = start(t, name);
  await app.waitFor('ready');
  return app.kill('SIGINT');
}

test('example 1 serves, then closes', async (t) => {
  const app = start(t, '1-close-a-server.js');
  const [, port] = await app.waitFor(/port (\d+)/);
  t.is(await (await fetch(`http://127.0.0.1:${port}`)).text(), 'hello\n');
  const { code, lines } = await app.kill();
  t.deepEqual([code, lines.at(-1)], [0, 'stopped by SIGTERM']);
});

test('example 2 writes its events', async (t) => {
  const { cwd, code } = await interrupt(t, '2-flush-on-a-thread.js');
  t.deepEqual(
    [code, JSON.parse(gunzipSync(readFileSync(join(cwd, 'events.json.gz'))))[0]],
    [0, 'started'],
  );
});

test('example 3 saves a checkpoint in time', async (t) => {
  const { code, stdout } = await interrupt(t, '3-save-a-checkpoint.js');
  t.regex(stdout, /checkpoint: [1-9]\d* primes/);
  t.is(code, 0);
});

test('example 4 kills the backup and goes on', async (t) => {
  const { code, lines } = await interrupt(t, '4-isolate-a-subprocess.js');
  t.deepEqual([code, lines.at(-1)], [124, 'the next phase still runs']);
});

test('example 6 saves shared memory while the main thread is inside a native call', async (t) => {
  const { cwd, stderr } = await interrupt(t, '6-flush-shared-memory.js');
  t.regex(stderr, /timeout +backup[^]*ok +save-counters/);
  t.deepEqual(JSON.parse(readFileSync(join(cwd, 'counters.json'), 'utf8')), [41, 1]);
});

/** Starts the README's two snippets in `cwd`. */
async function startReadme(t, cwd, { before = '', after = '', flags = [] } = {}) {
  const [app, flush] = readSnippets('README.md', 'lastrites');
  writeFiles(cwd, { 'app.js': [before, app, after].join('\n'), 'flush.js': flush });
  const env = { PORT: '0' };
  const service = startChild(t, [process.execPath, ...flags, 'app.js'], { cwd, env });
  return { ...service, url: (await service.waitFor(/http:\S+/))[0] };
}

/** With a million events, and a WebSocket open. Resolves with how that ended. */
async function runReadme(t, cwd, { first = 0, flags } = {}) {
  const before = "import { WebSocketServer } from 'ws';";
  const after = `new WebSocketServer({ server });
    for (let id = ${first}; id < ${first} + 1e6; id++) events.push({ id });
    shutdown.register(() => console.log('left:', events.length), { phase: 3 });`;
  const service = await startReadme(t, cwd, { before, after, flags });
  await once(new WebSocket(service.url), 'open');
  return service.kill();
}

function readEvents(cwd) {
  const files = readdirSync(cwd).filter((name) => name.endsWith('.gz'));
  return files.flatMap((name) => JSON.parse(gunzipSync(readFileSync(join(cwd, name)))));
}

const readIds = (cwd) => new Set(readEvents(cwd).map(({ id }) => id));

test("the README's example runs as it is pasted", async (t) => {
  const cwd = createProject(t);
  const service = await startReadme(t, cwd);
  for (const path of ['/a', '/b']) await (await fetch(service.url + path)).text();
  t.like(await service.kill('SIGINT'), { code: 0, stderr: '' });
  t.deepEqual(
    readEvents(cwd).map(({ url }) => url),
    ['/a', '/b'],
  );
});

test("the manual's listener for start logs the error of a crash", async (t) => {
  const [snippet] = readSnippets('docs/api.md', 'Events');
  const source = `import { createShutdown } from 'lastrites';
    const shutdown = createShutdown();
    ${snippet}
    setImmediate(() => JSON.parse('{'));`;
  const { lines } = await startSource(t, source).done;
  t.regex(JSON.parse(lines[0]).error, /^SyntaxError: [^]* at /);
});

test("the README's example saves a million events, and a second run keeps those of the first", async (t) => {
  const cwd = createProject(t);
  for (const first of [0, 1e6]) {
    const { code, lines } = await runReadme(t, cwd, { first });
    t.deepEqual([code, lines.at(-1), readIds(cwd).size], [0, 'left: 0', first + 1e6]);
  }
});

test("the README's example leaves only whole files if it is cut short in a write", async (t) => {
  const cut = `const fs = require('fs');
    const { writeFileSync } = fs;
    let count = 0;
    fs.writeFileSync = (file, bytes, options) => {
      writeFileSync(file, ++count === 5 ? bytes.subarray(0, 100) : bytes, options);
      if (count === 5) process.kill(process.pid, 'SIGKILL');
    };`;
  const cwd = createProject(t, { 'cut.cjs': cut });
  const { signal } = await runReadme(t, cwd, { flags: ['-r', './cut.cjs'] });
  const { size } = readIds(cwd);
  t.deepEqual([signal, size >= 40_000, size % 10_000], ['SIGKILL', true, 0]);
});

test('the demo loses none of 100,000 events while its runaway is terminated', async (t) => {
  const { code, stdout, stderr } = await start(t, 'collector/demo.js').done;
  t.regex(stderr, /timeout +runaway .*stuck at waitForUploads/);
  t.regex(stdout, /exited 124[^]*100,000 events from \d+ files: 0 lost/);
  t.is(code, 0);
});

for (const [kind, content] of [
  ['CRLF, repeats and stray bytes', Buffer.from('a\r\na\r\n\r\n\xE9', 'latin1')],
  ['lines of spaces', 'a\n   \nb\n\t\n c\n'],
  ['UTF-16', Buffer.from('\uFEFFa\r\nb\r\né\r\n', 'utf16le')],
]) {
  test(`the demo takes a file with ${kind}`, async (t) => {
    const { code, stdout } = await start(t, 'collector/demo.js', {
      args: ['my events'],
      files: { 'my events': content },
    }).done;
    t.regex(stdout, /Read back 3 events .*: 0 lost/);
    t.is(code, 0);
  });
}

test('the demo says when the file is missing, and its audit sees a loss', async (t) => {
  const { code, stderr, cwd } = await start(t, 'collector/demo.js', { args: ['gone'] }).done;
  t.regex(stderr, /^Cannot read "gone" \(ENOENT\)/);
  t.is(code, 2);
  t.is(audit(['a', 'a'], cwd).lost, 2);
});
