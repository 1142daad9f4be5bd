import { lstatSync, readdirSync, readFileSync, symlinkSync } from 'node:fs';
import { join } from 'node:path';
import { runScript, shutDown, startService } from '../helpers/app.js';
import test from '../helpers/test.js';

test('run() resolves with one shared report, and the process lives until a trigger', async (t) => {
  const app = await startService(t, async ({ createShutdown, log }) => {
    const shutdown = createShutdown({ reporter: false });
    shutdown.register(({ reason }) => log(reason.type) ?? JSON.parse('{'));
    const [first, second] = await Promise.all([shutdown.run(), shutdown.run()]);
    log(first === second, first.status, first.exitCode);
  });
  t.like(await app.kill(), { code: 1, stdout: 'manual\ntrue failed 1\nready\n' });
});

test('exit(code) outranks a timeout, also when it joins a run', async (t) => {
  const result = await runScript(t, async ({ createShutdown, never, log }) => {
    const shutdown = createShutdown();
    shutdown.register(never, { timeout: 50 });
    log((await shutdown.run()).exitCode);
    await shutdown.exit(3);
    log('unreachable');
  });
  t.like(result, { code: 3, stdout: '124\n', report: { status: 'timeout', exitCode: 3 } });
});

for (const [returned, code] of [
  [42, 42],
  [0, 0],
  ['oops', 1],
]) {
  test(`an exitCode option that returns ${returned} gives ${code}`, async (t) => {
    const program = ({ createShutdown, args }) =>
      void createShutdown({ exitCode: (report) => report.exitCode && args }).register(() =>
        JSON.parse('{'),
      );
    t.like(await shutDown(t, program, { args: returned }), { code, report: { exitCode: code } });
  });
}

for (const loop of ['empty', 'busy']) {
  test(`in a script that ends by itself with its loop left ${loop}, the exitCode option outranks process.exitCode`, async (t) => {
    const program = ({ createShutdown, log, args }) => {
      createShutdown({ exitCode: () => 0 }).register(() => {
        if (args === 'busy') setInterval(() => {}, 1e6);
      });
      process.on('exit', (code) => log(`exit with ${code}`));
      process.exitCode = 3;
    };
    t.like(await runScript(t, program, { args: loop }), {
      code: 0,
      stdout: 'exit with 0\n',
      report: { status: 'ok', exitCode: 0, reason: { event: 'beforeExit' } },
    });
  });
}

for (const [linger, code, status] of [
  [undefined, 1, 'forced'],
  [5000, 0, 'ok'],
]) {
  test(`with linger: ${linger}, a function's I/O that process.exit(0) cuts gives ${code}`, async (t) => {
    const program = ({ createShutdown, args }) => {
      const shutdown = createShutdown(args);
      const again = () => process.getBuiltinModule('fs').stat('.', again);
      shutdown.register(() => again());
      process.on('SIGTERM', () => process.exit(0));
      return shutdown;
    };
    const result = await shutDown(t, program, { args: { linger } });
    t.like(result, { code, report: { status, exitCode: code } });
  });
}

test('events come in order, and a listener that throws harms nothing', async (t) => {
  const { lines, code, stderr } = await shutDown(t, ({ createShutdown, log }) => {
    const shutdown = createShutdown();
    const removed = () => log('removed');
    shutdown.on('start', removed).off('start', removed);
    for (const name of ['start', 'handlerStart', 'handlerEnd', 'end']) {
      shutdown.on(name, () => JSON.parse('{'));
      shutdown.on(name, async () => JSON.parse('{'));
      shutdown.on(name, (value) => log(name, value.signal ?? value.status ?? value.name));
    }
    shutdown.register(() => log('handler'), { name: 'a' });
  });
  t.deepEqual(lines, ['start SIGTERM', 'handlerStart a', 'handler', 'handlerEnd ok', 'end ok']);
  t.is(code, 0);
  t.regex(stderr, /a listener for `start` threw SyntaxError/);
});

test('handlers can be added and removed during the run', async (t) => {
  const { lines } = await shutDown(t, ({ createShutdown, handlers, log }) => {
    const shutdown = createShutdown();
    const unregister = shutdown.register(() => log('removed'), { phase: 3 });
    shutdown.register(() => {
      shutdown.register(handlers, { phase: 2, data: 'ahead' });
      shutdown.register(() => log('joined'), { phase: 0 });
      unregister();
    });
  });
  t.deepEqual(lines, ['joined', 'ahead']);
});

function reporting({ createShutdown, log, sleep, args }) {
  const custom = (report) => sleep(20).then(() => log('custom', report.status));
  const shutdown = createShutdown({
    reportFile: args.reportFile,
    reporter: args.reporter === 'custom' ? custom : args.reporter,
  });
  for (let count = 0; count < (args.count ?? 1); count++)
    shutdown.register(() => {}, { name: `h${count}` });
}

test('each reporter does as it says', async (t) => {
  const run = (reporter) => shutDown(t, reporting, { args: { reporter } });
  t.regex(
    (await run('text')).stderr,
    /^lastrites: SIGTERM, 1 handler ok, exit 0 after \d+ ms\n {2}ok +h0/,
  );
  const json = await run('json');
  t.deepEqual(JSON.parse(json.stderr), json.report);
  t.like(await run('custom'), { lines: ['custom ok'], stderr: '' });
});

test('the report file has the verdict at both ends when it is long, and leaves no litter', async (t) => {
  const { cwd } = await shutDown(t, reporting, { args: { reportFile: 'long.json', count: 100 } });
  const text = readFileSync(join(cwd, 'long.json'), 'utf8');
  t.true(text.length > 4096 && text.startsWith('{"version":1,"status":"ok","exitCode":0,'));
  t.regex(text, /"summary":"SIGTERM, 100 handlers ok, exit 0 after \d+ ms"}\n$/);
  t.deepEqual(readdirSync(cwd).toSorted(), ['app.js', 'long.json', 'node_modules', 'package.json']);
});

test('a report file that is a link is written through, not replaced', async (t) => {
  const app = await startService(t, reporting, { args: { reportFile: 'link.json' } });
  symlinkSync('report.json', join(app.cwd, 'link.json'));
  t.is((await app.kill()).report.status, 'ok');
  t.true(lstatSync(join(app.cwd, 'link.json')).isSymbolicLink());
});

test('a report file that cannot be saved is said so, and changes no exit code', async (t) => {
  const { code, stderr } = await runScript(t, ({ createShutdown }) => {
    const { mkdirSync, rmdirSync } = process.getBuiltinModule('fs');
    mkdirSync('gone');
    createShutdown({ reportFile: 'gone/report.json' });
    rmdirSync('gone');
  });
  t.is(code, 0);
  t.regex(stderr, /the report was not saved: ENOENT/);
});

test('process.exit() before any trigger keeps its code, and the file says that nothing ran', async (t) => {
  const result = await runScript(t, ({ createShutdown }) => {
    createShutdown().register(() => {}, { name: 'a' });
    process.exit(0);
  });
  t.like(result, {
    code: 0,
    stderr: '',
    report: { status: 'forced', exitCode: 0 },
    rows: { a: { status: 'skipped' } },
  });
});

for (const [title, prefix] of [
  ['a socket', []],
  ['a redirected log', ['sh', '-c', 'echo earlier >log; "$0" "$@" >>log; cat log']],
]) {
  test(`reportFile: '/dev/stdout' adds a line to ${title}`, async (t) => {
    const { lines, stderr } = await runScript(
      t,
      ({ createShutdown, log }) =>
        void createShutdown({ reportFile: '/dev/stdout' }).register(() => log('handler')),
      { prefix },
    );
    t.like(JSON.parse(lines.pop()), { version: 1, status: 'ok' });
    t.deepEqual([lines, stderr], [prefix.length > 0 ? ['earlier', 'handler'] : ['handler'], '']);
  });
}

for (const [option, code] of [
  ['keeps', 13],
  ['changes', 14],
  ['clears', 0],
  ['is absent for', 13],
]) {
  test(`an exitCode option that ${option} the 13 of an unsettled top-level await gives ${code}`, async (t) => {
    const program = ({ createShutdown, never, args }) => {
      const choices = {
        keeps: (report) => report.exitCode,
        changes: (report) => report.exitCode && report.exitCode + 1,
        clears: () => 0,
      };
      createShutdown({ exitCode: choices[args] }).register(() => {});
      return never();
    };
    t.like(await runScript(t, program, { args: option }), { code, report: { exitCode: code } });
  });
}
