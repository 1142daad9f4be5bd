import test from 'ava';
import { execFileSync, spawnSync } from 'node:child_process';
import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { gunzipSync } from 'node:zlib';
import { audit } from '../../examples/collector/read-back.js';
import { createFolder, findFreePort, ROOT } from '../helpers/app.js';
import { startChild } from '../helpers/child.js';

function start(t, name, { args = [], files, env } = {}) {
  const cwd = createFolder(t, files);
  return startChild(t, [process.execPath, join(ROOT, 'examples', name), ...args], {
    cwd,
    env: { INIT_CWD: cwd, ...env },
  });
}

async function interrupt(t, name, env) {
  const app = start(t, name, { env });
  await app.waitFor('ready');
  return { ...(await app.kill('SIGINT')), pid: app.child.pid };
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

const hasRedis = spawnSync('redis-server', ['--version']).status === 0;
const title = 'example 5 flushes from a thread into Redis';
(hasRedis ? test : test.skip)(
  hasRedis ? title : `${title}: redis-server is not installed`,
  async (t) => {
    const port = String(await findFreePort());
    const redis = startChild(
      t,
      ['redis-server', '--bind', '127.0.0.1', '--port', port, '--save', ''],
      { cwd: createFolder(t) },
    );
    await redis.waitFor('Ready to accept');
    const { code, pid } = await interrupt(t, '5-flush-to-redis.js', {
      REDIS_URL: `redis://127.0.0.1:${port}`,
    });
    t.is(code, 0);
    t.is(
      execFileSync('redis-cli', ['-p', port, 'hmget', `views:${pid}`, '/', '/pricing'], {
        encoding: 'utf8',
      }),
      '1200\n34\n',
    );
  },
);

test('the demo loses none of 100,000 events while its runaway is terminated', async (t) => {
  const { code, stdout, stderr } = await start(t, 'collector/demo.js').done;
  t.regex(stderr, /timeout +runaway .*stuck at waitForUploads/);
  t.regex(stdout, /exited 124[^]*100,000 events from 2 files: 0 lost/);
  t.is(code, 0);
});

for (const [kind, content] of [
  ['CRLF, repeats and stray bytes', Buffer.from('a\r\na\r\n\r\n\xE9', 'latin1')],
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
