// Packages that most applications have already, beside us.
import test from 'ava';
import { existsSync } from 'node:fs';
import { join } from 'node:path';
import { readLines } from '../helpers/app.js';
import { READY, startSource, writeRecipe } from '../helpers/docs.js';

const START = `import fs from 'node:fs';
  import { setTimeout as sleep } from 'node:timers/promises';
  import { createShutdown } from 'lastrites';`;

async function stop(t, source, { signal, ...options } = {}) {
  const app = startSource(t, source, options);
  await app.waitFor(/^ready$/m);
  return app.kill(signal);
}

/** Each starts work that signal-exit's hook would spoil, and has a `check` for the handler. */
const USERS = {
  'proper-lockfile': `import lockfile from 'proper-lockfile';
    await lockfile.lock('app.js');
    const check = async () => fs.existsSync(await sleep(50, 'app.js.lock'));`,
  execa: `import { execa } from 'execa';
    const job = execa('cat', { reject: false });
    const check = async () => { await sleep(50); job.stdin.end(); return !(await job).failed; };`,
  'write-file-atomic': `import write from 'write-file-atomic';
    const [created, resumed] = [Promise.withResolvers(), Promise.withResolvers()];
    const job = write('state', 'saved', { tmpfileCreated: () => created.resolve() ?? resumed.promise });
    await created.promise;
    const check = async () => { resumed.resolve(await sleep(50)); await job; return fs.existsSync('state'); };`,
};

for (const [name, setUp] of Object.entries(USERS)) {
  for (const [afterApp, signal] of [
    [true, 'SIGTERM'],
    [false, 'SIGUSR2'],
  ]) {
    test(`the work of ${name} lasts until the handlers are done (${signal}, afterApp: ${afterApp})`, async (t) => {
      const source = `${START} ${setUp} const shutdown = createShutdown({ afterApp: ${afterApp} });
        shutdown.register(async () => console.log(await check())); ${READY}`;
      const result = await stop(t, source, { signal });
      t.like(result, { code: 0, stderr: '', lines: ['true'] });
      t.false(existsSync(join(result.cwd, 'app.js.lock')));
    });
  }
}

test('the hooks of signal-exit 3 and 4 each run once, after the application and the handlers', async (t) => {
  const source = `${START} import { createRequire } from 'node:module';
    import { onExit } from 'signal-exit';
    const onExit3 = createRequire(import.meta.resolve('proper-lockfile'))('signal-exit');
    process.once('SIGTERM', async () => { console.log(await sleep(50, 'app')); process.kill(process.pid); });
    onExit3((code, signal) => console.log('last', signal), { alwaysLast: true });
    onExit3((code, signal) => console.log('3', signal));
    onExit((code, signal) => console.log('4', signal));
    const shutdown = createShutdown({ afterApp: true });
    shutdown.register(async () => console.log(await sleep(200, 'handler'))); ${READY}`;
  t.like(await stop(t, source), {
    code: 0,
    lines: ['app', 'handler', '4 SIGTERM', '3 SIGTERM', 'last SIGTERM'],
  });
});

for (const isFirst of [true, false]) {
  test(`a program starts and stops with PostHog's capture set up ${isFirst ? 'before' : 'after'} us`, async (t) => {
    const steps = [
      "new PostHog('key', { host: `http://127.0.0.1:${server.address().port}`, enableExceptionAutocapture: true });",
      'const shutdown = createShutdown();',
    ];
    const source = `${START} import { PostHog } from 'posthog-node';
      import { once } from 'node:events';
      const server = process.getBuiltinModule('http').createServer((_, response) => response.end('{}'));
      await once(server.listen(0, '127.0.0.1'), 'listening');
      ${(isFirst ? steps : steps.toReversed()).join('')}
      process.on('unhandledRejection', () => {}); await sleep(20); ${READY}`;
    t.like(await stop(t, source), { code: 0, stderr: '' });
  });
}

const LINES = 40_000;
const FILL = `shutdown.register(async () => { for (let line = 0; line < ${LINES}; line++) logger.info('x'.repeat(200)); }); await sleep(100); ${READY}`;

test("winston's recipe saves a backlog", async (t) => {
  const source = writeRecipe('winston', { after: FILL });
  const result = await stop(
    t,
    source.replace('createShutdown()', 'createShutdown({ timeout: 25_000 })'),
  );
  t.deepEqual([result.code, result.stderr, readLines(result, 'app.log').length], [0, '', LINES]);
});

test('a winston logger that is ended without a promise is said to be cut', async (t) => {
  const source = `${START} import winston from 'winston';
    const logger = winston.createLogger({ transports: [new winston.transports.File({ filename: 'app.log' })] });
    const shutdown = createShutdown();
    shutdown.register(() => { logger.end(); }, { phase: 2 }); ${FILL}`;
  const result = await stop(t, source);
  t.true(readLines(result, 'app.log').length < LINES);
  t.regex(result.stderr, /file writes may have been cut/);
});

test("MongoDB's ObjectId in `data` draws a warning", async (t) => {
  const source = `${START} import { ObjectId } from 'bson';
    createShutdown().register('./h.js', { data: () => [{ user: new ObjectId() }] });`;
  const { stderr } = await startSource(t, source, { files: { 'h.js': 'export default () => {}' } })
    .done;
  t.regex(stderr, /LOSSY_DATA.*ObjectId/);
});
