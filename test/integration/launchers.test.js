import test from 'ava';
import { appendFileSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import {
  bin,
  createProject,
  HEAVY,
  readLines,
  shutDown,
  startService,
  writeProgram,
} from '../helpers/app.js';
import { eventually, isAlive, startChild } from '../helpers/child.js';

/** Its cleanup blocks for a moment and then takes a while, as real ones do. */
function service({ createShutdown, handlers, block, sleep, log }) {
  const shutdown = createShutdown();
  shutdown.register(() => block(150) ?? sleep(150));
  let why;
  shutdown.on('start', (reason) => (why = reason.signal ?? reason.event));
  shutdown.register(handlers, { phase: 2, export: 'append', data: () => why });
  return {
    async ready() {
      await shutdown.ready();
      log('pid', process.pid);
      process.send?.('ready');
    },
  };
}

const pids = (app) => [...app.output.stdout.matchAll(/pid (\d+)/g)].map((match) => match[1]);
const areGone = (app) => eventually(() => !pids(app).some(isAlive));

test('npm start, with Ctrl+C sent to the process group', async (t) => {
  const files = { 'package.json': '{"type":"module","scripts":{"start":"node app.js"}}' };
  const app = await startService(t, service, { files, command: ['npm', 'start'] });
  app.killGroup('SIGINT');
  t.true(await areGone(app));
  t.deepEqual(readLines(app), ['SIGINT']);
  t.is(JSON.parse(readFileSync(join(app.cwd, 'report.json'), 'utf8')).exitCode, 0);
});

for (const [title, command, signal] of [
  [
    'nodemon',
    [bin('nodemon', HEAVY), '--no-update-notifier', '--watch', 'app.js', 'app.js'],
    'SIGUSR2',
  ],
  ['node --watch', [process.execPath, '--watch', 'app.js'], 'SIGTERM'],
]) {
  test(`${title} restarts after the cleanup`, async (t) => {
    const app = await startService(t, service, { command });
    appendFileSync(join(app.cwd, 'app.js'), '\n');
    await app.waitFor(/^ready$[^]*^ready$/m);
    t.deepEqual(readLines(app), [signal]);
  });
}

for (const [title, send] of [
  ['SIGTERM', (app) => app.kill('SIGTERM')],
  ['SIGINT', (app) => app.killGroup('SIGINT')],
]) {
  test(`the tsx command passes ${title} on and waits`, async (t) => {
    const app = await startService(t, service, { command: [bin('tsx'), 'app.js'] });
    void send(app);
    const { code, report } = await app.done;
    t.is(code, 0);
    t.deepEqual(readLines(app), [title]);
    // Until then tsx may repeat the signal, and kills a process that is too busy to answer.
    t.true(report.handlers[0].start >= 100);
  });
}

for (const [flags, why] of [
  [[], 'SIGINT'],
  [['--shutdown-with-message'], 'message'],
]) {
  test(`pm2 reloads, and stops by ${why}`, async (t) => {
    // Without the `touch` file and the variable, pm2 asks the internet for its latest version.
    const cwd = createProject(t, { 'app.js': writeProgram(service), '.pm2/touch': '' });
    const env = { PM2_HOME: join(cwd, '.pm2'), PM2_DISABLE_VERSION_CHECK: 'true' };
    const options = [
      '-i',
      '1',
      '--wait-ready',
      '--kill-timeout',
      '10000',
      '--listen-timeout',
      '10000',
      ...flags,
    ];
    // In the foreground, pm2 and its workers stay under the kill guard.
    const daemon = startChild(
      t,
      [bin('pm2', HEAVY), 'start', 'app.js', '--no-daemon', ...options],
      {
        cwd,
        env,
      },
    );
    const pm2 = async (...args) =>
      t.is((await startChild(t, [bin('pm2', HEAVY), ...args], { cwd, env }).done).code, 0);
    await daemon.waitFor('Continue to stream logs');
    await pm2('reload', 'app');
    await pm2('stop', 'app');
    // On a reload pm2 signals the old worker, whatever the option says.
    t.deepEqual(readLines(daemon), ['SIGINT', why]);
    await daemon.waitFor(/(exited with code \[0\][^]*){2}/);
  });
}

const PRIMARY = `import cluster from 'node:cluster';
  cluster.setupPrimary({ exec: 'app.js' });
  const workers = [cluster.fork(), cluster.fork()];
  cluster.on('exit', (worker, code) => console.log('exit', code));
  process.on('SIGTERM', () => workers.forEach((worker) => worker.kill()));`;

for (const [title, send, why] of [
  ['their primary stops them', (app) => app.kill(), 'SIGTERM'],
  ['a Ctrl+C takes their primary', (app) => app.killGroup('SIGINT'), /^(SIGINT|disconnect)$/],
  ['their primary is killed', (app) => app.kill('SIGKILL'), 'disconnect'],
]) {
  test(`cluster workers finish their cleanup when ${title}`, async (t) => {
    const app = await startService(t, service, {
      files: { 'primary.js': PRIMARY },
      command: [process.execPath, 'primary.js'],
    });
    await app.waitFor(/^ready$[^]*^ready$/m);
    void send(app);
    t.true(await areGone(app));
    t.is(readLines(app).filter((line) => line.match(why)).length, 2);
  });
}

for (const [title, fault] of [
  ['a clean run', undefined],
  ['a thread was abandoned', 'blocksInExec'],
]) {
  test(`with pino and a transport, the last line arrives after ${title}`, async (t) => {
    const { stdout } = await shutDown(
      t,
      async ({ createShutdown, faults, args }) => {
        const { default: pino } = await import('pino');
        const logger = pino({ transport: { target: 'pino/file', options: { destination: 1 } } });
        const shutdown = createShutdown();
        if (args) shutdown.register(faults, { export: args, timeout: 200 });
        shutdown.register(() => logger.info('the last line'), { phase: 2 });
        return shutdown;
      },
      { args: fault },
    );
    t.regex(stdout, /"msg":"the last line"}\n$/);
  });
}

test("under pm2's cluster mode, a thread's bytes and a rescue's report reach the log", async (t) => {
  const program = ({ createShutdown, handlers, block }) => {
    const shutdown = createShutdown({ timeout: 1500 });
    shutdown.register(handlers, { export: 'printBytes' });
    shutdown.register(() => block(), { name: 'hog', phase: 2 });
    shutdown.register(handlers, { phase: 3, data: 'rescued' });
    return { ready: () => shutdown.ready().then(() => process.send('ready')) };
  };
  const cwd = createProject(t, { 'app.js': writeProgram(program), '.pm2/touch': '' });
  const env = { PM2_HOME: join(cwd, '.pm2'), PM2_DISABLE_VERSION_CHECK: 'true' };
  const flags =
    '--no-daemon -i 1 --wait-ready --kill-timeout 9000 -o out.log -e error.log --merge-logs';
  const daemon = startChild(t, [bin('pm2', HEAVY), 'start', 'app.js', ...flags.split(' ')], {
    cwd,
    env,
  });
  await daemon.waitFor('Continue to stream logs');
  await startChild(t, [bin('pm2', HEAVY), 'stop', 'app'], { cwd, env }).done;
  t.deepEqual(readLines(daemon, 'out.log'), ['ready', 'bytes', 'rescued']);
  t.regex(readLines(daemon, 'error.log').join('\n'), /timeout +hog/);
});

for (const isolate of ['thread', 'process']) {
  for (const [title, destination] of [
    [
      'a transport',
      "pino.transport({ target: 'pino/file', options: { destination: 'appended' } })",
    ],
    ['an asynchronous file', "pino.destination({ dest: 'appended', sync: false })"],
  ]) {
    test(`${isolate}: a module's last line through pino and ${title} arrives`, async (t) => {
      const module = `import pino from 'pino';
        const logger = pino(${destination});
        export default () => logger.info('the last line');`;
      for (let run = 0; run < 3; run++) {
        const result = await shutDown(
          t,
          ({ createShutdown, args }) => {
            const shutdown = createShutdown();
            shutdown.register('./log.js', { isolate: args });
            return shutdown;
          },
          { args: isolate, files: { 'log.js': module } },
        );
        t.regex(readLines(result).join(), /the last line/);
        t.is(result.code, 0);
      }
    });
  }
}
