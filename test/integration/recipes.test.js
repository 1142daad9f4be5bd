import test from 'ava';
import { execFileSync } from 'node:child_process';
import { once } from 'node:events';
import { existsSync, readFileSync } from 'node:fs';
import { createServer } from 'node:http';
import { join } from 'node:path';
import { buffer } from 'node:stream/consumers';
import { gunzipSync } from 'node:zlib';
import { createFolder, findFreePort, readLines, ROOT } from '../helpers/app.js';
import { startChild } from '../helpers/child.js';
import { READY, startSource, writeRecipe } from '../helpers/docs.js';
import { startRedis } from '../helpers/redis.js';

const start = (t, heading, parts, options) => startSource(t, writeRecipe(heading, parts), options);

async function stopWhenReady(app, signal) {
  await app.waitFor(/^ready$/m);
  return app.kill(signal);
}

/** Stands in for the back end of Sentry, PostHog or OpenTelemetry, and answers after a moment. */
async function startCollector(t) {
  const bodies = [];
  const server = createServer(async (request, response) => {
    const body = await buffer(request);
    bodies.push(String(request.headers['content-encoding'] ? gunzipSync(body) : body));
    setTimeout(() => response.end('{}'), 50);
  });
  await once(server.listen(0, '127.0.0.1'), 'listening');
  t.teardown(() => server.close().closeAllConnections());
  return {
    host: `127.0.0.1:${server.address().port}`,
    count: (text) => bodies.filter((body) => body.includes(text)).length,
  };
}

for (const crash of ['throw new Error("boom")', 'void Promise.reject(new Error("boom"))']) {
  test(`Sentry gets its report with no handler after \`${crash}\``, async (t) => {
    const { host, count } = await startCollector(t);
    const source = writeRecipe('Sentry', { after: `setTimeout(() => { ${crash} });` }).replace(
      /^shutdown\.register.*/m,
      '',
    );
    const result = await startSource(t, source, { env: { SENTRY_DSN: `http://key@${host}/1` } })
      .done;
    t.like(result, { code: 1, report: { linger: { status: 'ok' } } });
    t.is(count('"value":"boom"'), 1);
  });
}

test('Sentry sends what an earlier phase captured', async (t) => {
  const { host, count } = await startCollector(t);
  const after = `shutdown.register(() => void Sentry.captureMessage('last words')); ${READY}`;
  const { code } = await stopWhenReady(
    start(t, 'Sentry', { after }, { env: { SENTRY_DSN: `http://key@${host}/1` } }),
  );
  t.deepEqual([code, count('"message":"last words"')], [0, 1]);
});

for (const [crash, hasHandler] of [
  ['throw new Error("boom")', true],
  ['void Promise.reject(new Error("boom"))', true],
  ['throw new Error("boom")', false],
]) {
  test(`PostHog ${hasHandler ? 'gets its report with' : 'loses its report without'} the recipe after \`${crash}\``, async (t) => {
    const { host, count } = await startCollector(t);
    const recipe = writeRecipe('PostHog', { after: `setTimeout(() => { ${crash} }, 50);` });
    const source = hasHandler ? recipe : recipe.replace(/^shutdown\.register.*/m, '');
    const env = { POSTHOG_KEY: 'key', POSTHOG_HOST: `http://${host}` };
    t.like(await startSource(t, source, { env }).done, { code: 1, report: { status: 'ok' } });
    t.is(count('"value":"boom"'), Number(hasHandler));
  });
}

const TELEMETRY = `import { NodeSDK } from '@opentelemetry/sdk-node';
  import { OTLPTraceExporter } from '@opentelemetry/exporter-trace-otlp-http';
  export const sdk = new NodeSDK({ traceExporter: new OTLPTraceExporter(), autoDetectResources: false });
  sdk.start();
  console.log('sdk started');`;

for (const way of ['the recipe', 'its own listener']) {
  test(`OpenTelemetry exports its last span once through ${way}`, async (t) => {
    const { host, count } = await startCollector(t);
    const after = `shutdown.register('./h.js');
      (await import('@opentelemetry/api')).trace.getTracer('test').startSpan('last span').end(); ${READY}`;
    let source = writeRecipe('OpenTelemetry', { after });
    if (way !== 'the recipe')
      source = source.replace(
        /^shutdown\.register.*/m,
        "process.on('SIGTERM', () => sdk.shutdown());",
      );
    const app = startSource(t, source, {
      files: { 'telemetry.js': TELEMETRY, 'h.js': 'export default () => {}' },
      flags: ['--import', './telemetry.js'],
      env: {
        OTEL_EXPORTER_OTLP_ENDPOINT: `http://${host}`,
        OTEL_METRICS_EXPORTER: 'none',
        OTEL_LOGS_EXPORTER: 'none',
      },
    });
    t.like(await stopWhenReady(app), { code: 0, stderr: '', stdout: 'sdk started\nready\n' });
    t.is(count('last span'), 1);
  });
}

for (const exitOnError of [false, true]) {
  test(`winston logs a crash, and a module still flushes (exitOnError: ${exitOnError})`, async (t) => {
    const after = `shutdown.register('./h.js');
      shutdown.register(() => void logger.info('goodbye'), { phase: 2 });
      await shutdown.ready(); setTimeout(() => { throw new Error('boom'); }, 50);`;
    const source = writeRecipe('winston', { after }).replace(
      'exitOnError: false',
      `exitOnError: ${exitOnError}`,
    );
    const files = {
      'h.js':
        "export default () => new Promise((done) => setTimeout(done, 3500)).then(() => console.log('saved'))",
    };
    const result = await startSource(t, source, { files }).done;
    t.like(result, { code: 1, lines: ['saved'] });
    t.regex(readLines(result, 'crash.log').join(), /boom/);
    if (exitOnError) return;
    t.regex(readLines(result, 'app.log').join(), /goodbye/);
    t.is(result.report.status, 'ok');
  });
}

test('NestJS answers its request, and then runs each hook once', async (t) => {
  const before = `import 'reflect-metadata';
    import { Module } from '@nestjs/common';
    import { NestFactory } from '@nestjs/core';
    class AppModule { onApplicationShutdown() { console.log('hook'); } }
    Module({})(AppModule);`;
  const after = `app.use(async (request, response) => { console.log('begun'); await sleep(300); console.log('answered'); response.end('done'); });
    await app.listen(0, '127.0.0.1'); console.log('port', app.getHttpServer().address().port);`;
  const app = start(t, 'NestJS', { before, after });
  const answer = fetch(`http://127.0.0.1:${(await app.waitFor(/^port (\d+)/m))[1]}`);
  await app.waitFor('begun');
  const { code, stdout } = await app.kill();
  t.is(await (await answer).text(), 'done');
  t.deepEqual([code, stdout.match(/^(answered|hook)$/gm)], [0, ['answered', 'hook']]);
});

test('BullMQ completes its active job and takes no other', async (t) => {
  const port = await startRedis(t);
  const before = `const connection = { host: '127.0.0.1', port: ${port} };
    const sendMail = async () => { console.log('ready'); await sleep(400); };
    await new (await import('bullmq')).Queue('mail', { connection }).addBulk([{ name: 'a' }, { name: 'b' }]);`;
  t.like(await stopWhenReady(start(t, 'BullMQ', { before })), { code: 0, stderr: '' });
  const ask = (...words) => Number(execFileSync('redis-cli', ['-p', String(port), ...words]));
  t.deepEqual([ask('zcard', 'bull:mail:completed'), ask('llen', 'bull:mail:wait')], [1, 1]);
});

for (const isHandedBack of [true, false]) {
  test(`a job that outlasts the timeout is ${isHandedBack ? 'handed back with' : 'left locked without'} the recipe`, async (t) => {
    const port = await startRedis(t);
    const before = `const connection = { host: '127.0.0.1', port: ${port} };
      const convert = (data, { signal }) => { console.log('ready'); return sleep(60_000, data, { signal }); };
      await new (await import('bullmq')).Queue('videos', { connection }).add('a', {});`;
    const source = writeRecipe('Handing a job back', { before })
      .replace('createShutdown()', 'createShutdown({ timeout: 2600 })')
      .replace('stop.abort()', isHandedBack ? 'stop.abort()' : '{}');
    const { code } = await stopWhenReady(startSource(t, source));
    const count = (list) =>
      Number(execFileSync('redis-cli', ['-p', String(port), 'llen', `bull:videos:${list}`]));
    t.deepEqual([code, count('wait'), count('active')], isHandedBack ? [0, 1, 0] : [124, 0, 1]);
  });
}

/** Resolves with the address of Temporal's development server, which lasts as long as the test. */
async function startTemporal(t) {
  const port = await findFreePort();
  const cwd = createFolder(t);
  const flags = ['--headless', '--ip', '127.0.0.1', '--port', String(port)];
  const env = { HOME: cwd, TEMPORAL_VERSION_CHECK_DISABLED: '1' };
  const command = ['temporal', 'server', 'start-dev', ...flags];
  command.push('--dynamic-config-value', 'frontend.enableServerVersionCheck=false');
  await startChild(t, command, { cwd, env, guard: 120_000 }).waitFor(`:${port}`);
  return `127.0.0.1:${port}`;
}

test("Temporal's activity is finished under afterApp, and cut without it", async (t) => {
  const address = await startTemporal(t);
  const before = `const activities = { async send() { console.log('ready'); await sleep(1000); console.log('sent'); } };
    const { Client, Connection } = await import('@temporalio/client');
    const client = new Client({ connection: await Connection.connect({ address: '${address}' }) });
    await client.workflow.start('mail', { taskQueue: 'mail', workflowId: String(process.pid) });
    await client.connection.close();`;
  const files = {
    'workflows.js': `import { proxyActivities } from '@temporalio/workflow';
      export const mail = () => proxyActivities({ startToCloseTimeout: '1m' }).send();`,
  };
  const run = async (afterApp) => {
    const source = writeRecipe('Temporal', { before })
      .replace('afterApp: true', `afterApp: ${afterApp}`)
      .replace('  activities,', "activities, workflowsPath: process.cwd() + '/workflows.js',")
      // Without afterApp the worker is still using it, so it would refuse to close.
      .replace('connection.close(), {', `${afterApp} && connection.close(), {`);
    const app = startSource(t, source, {
      files,
      env: { TEMPORAL_ADDRESS: address },
      guard: 60_000,
    });
    const { code, lines } = await stopWhenReady(app);
    return [code, lines.includes('sent')];
  };
  t.deepEqual(await run(true), [0, true]);
  t.deepEqual(await run(false), [0, false]);
});

for (const isFailing of [false, true]) {
  test(`a cluster's primary as PID 1 waits for its workers (one fails: ${isFailing})`, async (t) => {
    const worker = `import { createShutdown } from 'lastrites';
      const shutdown = createShutdown();
      shutdown.register(async () => {
        await new Promise((resolve) => setTimeout(resolve, 300));
        console.log('flushed');
        if (process.env.FAIL === 'true') throw new Error('no luck');
      });
      ${READY}`;
    const after = `cluster.setupPrimary({ exec: 'worker.js' });
      for (const FAIL of [false, ${isFailing}]) cluster.fork({ FAIL, LASTRITES_REPORT: '' });`;
    const command = ['unshare', '-pf', '--kill-child', process.execPath, 'app.js'];
    const app = start(
      t,
      "A cluster's primary",
      { after },
      { files: { 'worker.js': worker }, command },
    );
    await app.waitFor(/ready\n.*ready\n/s);
    process.kill(
      Number(readLines({ cwd: `/proc/${app.child.pid}/task/${app.child.pid}` }, 'children')),
      'SIGTERM',
    );
    t.like(await app.done, { code: Number(isFailing), lines: ['flushed', 'flushed'] });
  });
}

function startTool(t, after, shell, wrap = (command) => ['bash', '-c', command]) {
  const files = {
    'h.js':
      "export default async () => (await import('node:fs')).appendFileSync('appended', 'cleaned\\n')",
  };
  const command = wrap(shell.replace('tool', `"${process.execPath}" app.js`));
  const parts = { after: `shutdown.register('./h.js'); await shutdown.ready(); ${after}` };
  return start(t, 'A command-line tool', parts, {
    files,
    command,
    stdio: ['pipe', 'pipe', 'pipe'],
    env: { SHELL: '/bin/bash' },
  });
}

test("a tool's Ctrl+C at a prompt cleans up and stops what follows", async (t) => {
  const app = startTool(
    t,
    "await prompt.question('name? ')",
    'tool && echo next; echo "code $?"',
    (command) => ['script', '-qec', command, '/dev/null'],
  );
  await app.waitFor('name');
  app.child.stdin.write('\x03');
  const result = await app.done;
  t.regex(result.stdout, /code 130/);
  t.deepEqual([readLines(result), /next/.test(result.stdout)], [['cleaned'], false]);
});

test("a tool's process.exit() cleans up and keeps its code", async (t) => {
  const result = await startTool(t, 'process.exit(2)', 'tool').done;
  t.deepEqual([result.code, readLines(result)], [2, ['cleaned']]);
});

test('a tool whose reader has gone cleans up in silence', async (t) => {
  const result = await startTool(
    t,
    "setInterval(() => console.log('line'), 5)",
    'set -o pipefail; tool | head -n 1',
  ).done;
  t.deepEqual([result.code, result.stderr, readLines(result)], [0, '', ['cleaned']]);
});

test('SIGHUP reloads, and the service lives on', async (t) => {
  const app = start(t, 'Reloading on SIGHUP', {
    before: "const reloadConfig = () => console.log('reloaded');",
    after: READY,
  });
  await app.waitFor('ready');
  void app.kill('SIGHUP');
  await app.waitFor('reloaded');
  t.like(await app.kill(), { code: 0, report: { reason: { signal: 'SIGTERM' } } });
});

test('a rejection is survived', async (t) => {
  const app = start(t, 'Surviving a rejection', {
    after: `void Promise.reject(1); await sleep(50); ${READY}`,
  });
  t.like(await stopWhenReady(app), { code: 0, stderr: 'survived 1\n' });
});

test('the job in flight is finished, and no other begins', async (t) => {
  const before =
    "const runNextJob = async () => { console.log('ready'); await sleep(500); console.log('done'); };";
  const { code, stdout } = await stopWhenReady(start(t, 'Jobs in flight', { before }));
  t.regex(stdout, /^(ready\ndone\n)+$/);
  t.is(code, 0);
});

test('after hot reloads, only the last version cleans up', async (t) => {
  const files = {
    'hot.js': writeRecipe('Hot reload', {
      after: "shutdown.register(() => console.log(import.meta.url.split('?')[1]));",
    }),
  };
  const source = `for (let version = 1; version <= 12; version++) await import('./hot.js?' + version); ${READY}`;
  t.like(await stopWhenReady(startSource(t, source, { files })), {
    code: 0,
    lines: ['12'],
    stderr: '',
  });
});

test('signal-exit costs no wait, and its handler runs', async (t) => {
  const source = `import { onExit } from 'signal-exit';
    const shutdown = (await import('lastrites')).createShutdown();
    onExit((code) => console.log('exit', code)); ${READY}`;
  const { lines, report } = await stopWhenReady(startSource(t, source));
  t.deepEqual([lines, report.linger], [['exit 0'], undefined]);
});

test('example 5 flushes from a thread into Redis', async (t) => {
  const port = await startRedis(t);
  const [source, handler] = ['5-flush-to-redis.js', 'handlers/save-to-redis.js'].map((name) =>
    readFileSync(join(ROOT, 'examples', name)),
  );
  const app = startSource(t, source, {
    files: { 'handlers/save-to-redis.js': handler },
    env: { REDIS_URL: `redis://127.0.0.1:${port}` },
  });
  await app.waitFor('ready');
  t.is((await app.kill('SIGINT')).code, 0);
  const args = ['-p', String(port), 'hmget', `views:${app.child.pid}`, '/', '/pricing'];
  t.is(execFileSync('redis-cli', args, { encoding: 'utf8' }), '1200\n34\n');
});

for (const [title, convert, presses] of [
  ['stops between two steps', 'for (const end = Date.now() + 50; Date.now() < end;);', 1],
  ['is stuck in a step', 'for (;;);', 2],
]) {
  test(`a tool that ${title} removes its folder at Ctrl+C in a terminal, and stops what follows`, async (t) => {
    const before = `const files = Array(1000);
      function convertSync(file, folder) { console.log('in', folder); ${convert} }`;
    const shell = `"${process.execPath}" app.js && echo next`;
    const app = start(
      t,
      'A tool with a temporary folder',
      { before },
      {
        command: ['script', '-qec', shell, '/dev/null'],
        stdio: ['pipe', 'pipe', 'pipe'],
        env: { SHELL: '/bin/bash' },
      },
    );
    const [, folder] = await app.waitFor(/in (\S+)\s/);
    app.child.stdin.write('\x03');
    if (presses > 1) {
      await app.waitFor(/busy at convertSync .* Press Ctrl\+C again/);
      app.child.stdin.write('\x03');
    }
    const { stdout } = await app.done;
    t.deepEqual([existsSync(folder), /next|debugger/.test(stdout)], [false, false]);
  });
}
