import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import {
  createProject,
  findFreePort,
  readLines,
  ROOT,
  runScript,
  writeProgram,
} from '../helpers/app.js';
import { eventually, isAlive, startChild } from '../helpers/child.js';
import test from '../helpers/test.js';

const CLI = join(ROOT, 'dist/cli.js');
const APP = writeProgram(({ createShutdown, sleep }) => {
  const shutdown = createShutdown();
  shutdown.register(() => sleep(10), { name: 'quick' });
  shutdown.register(() => sleep(80), { name: '<slow> & "odd"' });
  shutdown.register(() => JSON.parse('{'), { name: 'broken', phase: 2 });
  return shutdown;
});
/** Leaves a subprocess, notes both ids, and ignores SIGTERM. */
const STUBBORN = `import { spawn } from 'node:child_process';
  import { writeFileSync } from 'node:fs';
  process.on('SIGTERM', () => {});
  writeFileSync('pids', [process.pid, spawn('sleep', ['20']).pid].join());
  console.log('up');`;

function start(t, args, source = APP, prefix = []) {
  const cwd = createProject(t, { 'app.js': source });
  return startChild(t, [...prefix, process.execPath, CLI, ...args], { cwd });
}
const bench = (t, options, source) =>
  start(t, ['bench', ...options, '--', process.execPath, 'app.js'], source);
const QUICK = ['--runs', '2', '--warmup', '0'];

async function nothingIsLeft({ cwd }) {
  const pids = readFileSync(join(cwd, 'pids'), 'utf8').split(',');
  return pids.length === 2 && eventually(() => !pids.some(isAlive));
}

test('--json has the latencies, the exits and the handlers', async (t) => {
  const { stdout, code } = await bench(t, [
    '--runs',
    '3',
    '--ready',
    'ready',
    '--json',
    '--budget',
    '9000',
    '--expect',
    '1',
  ]).done;
  const summary = JSON.parse(stdout);
  t.deepEqual(Object.keys(summary), ['version', 'runs', 'latency', 'exits', 'handlers']);
  t.like(summary, { version: 1, runs: 3, exits: { 1: 3 } });
  const { min, p50, p95, max } = summary.latency;
  t.true(min >= 79 && min <= p50 && p50 <= p95 && p95 <= max);
  t.deepEqual(
    summary.handlers.map(({ critical, statuses }) => [critical, statuses]),
    [
      [false, { ok: 3 }],
      [true, { ok: 3 }],
      [true, { failed: 3 }],
    ],
  );
  t.is(code, 0);
});

test('the text has a timeline, the picture escapes names, and the budget decides the code', async (t) => {
  const { stdout, stderr, code, cwd } = await bench(t, [
    ...QUICK,
    '--svg',
    'out.svg',
    '--budget',
    '20',
  ]).done;
  t.regex(stdout, /min .* p50 .* p95 .* max .*\n {2}exits: 1 ×2\n\n {2}phase 1 +quick +\| *░/);
  t.regex(stdout, /decided by <slow> & "odd" \(/);
  t.regex(readFileSync(join(cwd, 'out.svg'), 'utf8'), />&#60;slow&#62; &#38; &#34;odd&#34;</);
  t.regex(stderr, /^lastrites: p95 is .* over the budget of 20 ms\n/);
  t.regex(stdout, /█ the last of its phase/);
  t.regex(readFileSync(join(cwd, 'out.svg'), 'utf8'), /stroke-dasharray[^]*budget for p95, 20 ms/);
  t.is(code, 1);
});

test('any program will do, with --port and --signal', async (t) => {
  const port = await findFreePort();
  const source = `(await import('node:net')).createServer().listen(${port}, '127.0.0.1')`;
  const { stdout } = await bench(
    t,
    [...QUICK, '--port', `${port}`, '--signal', 'SIGHUP', '--json'],
    source,
  ).done;
  t.like(JSON.parse(stdout), { exits: { SIGHUP: 2 }, handlers: [] });
});

test('progress shows on a terminal', async (t) => {
  const cwd = createProject(t, { 'app.js': APP });
  const env = { NODE: process.execPath, CLI };
  const command = [
    'script',
    '-qec',
    '"$NODE" "$CLI" bench --runs 1 -- "$NODE" app.js',
    '/dev/null',
  ];
  t.regex((await startChild(t, command, { cwd, env }).done).stdout, /warm-up 1 of 1.*run 1 of 1/s);
});

for (const [title, options, message] of [
  ['ignores the signal', ['--kill-after', '200'], /still running 200 ms after SIGTERM/],
  [
    'never gets ready',
    ['--ready', 'nope', '--ready-timeout', '1500'],
    /not ready after 1500 ms: it did not print "nope".*\n {2}\| up/,
  ],
]) {
  test(`a program that ${title} gets a message, and nothing is left`, async (t) => {
    const result = await bench(t, options, STUBBORN).done;
    t.regex(result.stderr, message);
    t.is(result.code, 2);
    t.true(await nothingIsLeft(result));
  });
}

test('Ctrl+C leaves nothing behind', async (t) => {
  const cli = bench(t, ['--ready', 'nope'], STUBBORN);
  await eventually(() =>
    Promise.resolve()
      .then(() => readFileSync(join(cli.cwd, 'pids')).length)
      .catch(() => 0),
  );
  cli.killGroup('SIGINT');
  t.is((await cli.done).code, 130);
  t.true(await nothingIsLeft(cli));
});

for (const [args, message] of [
  [['bench', '--', 'no-such-program'], /"no-such-program" was not found/],
  [
    ['bench', '--ready', 'up!', '--', 'node', 'gone.js'],
    /exited \(1\) before it was ready[^]*Cannot find module/,
  ],
  [['bench', '--settle', '3000', '--', 'node', '-p', '1'], /exited \(0\) before it was signalled/],
  [['bench', 'node', 'app.js'], /after "--"/],
  [['bench', '--runs', 'many', '--', 'node'], /--runs is "many"/],
  [['bench', '--signal', 'sigterm', '--', 'node'], /Did you mean "SIGTERM"/],
  [['bench', '--svg', 'no/folder.svg', '--', 'node'], /writable directory/],
  [['bench', '--load', '/', '--', 'node'], /--load needs --port/],
  [['bench', '--port', '1', '--load', 'feed', '--', 'node'], /--load is "feed"/],
  [['bench', '--body', 'x', '--', 'node'], /--body needs --load/],
  [['bench', '--port', '1', '--load', '/', '--body', '@gone', '--', 'node'], /"@gone".*ENOENT/],
  [['bench', '--port', '1', '--load', '/', '--method', 'G T', '--', 'node'], /--method is "G T"/],
  [
    ['bench', '--port', '1', '--load', '/', '--header', 'plain', '--', 'node'],
    /--header is "plain"/,
  ],
  [['bench', '--expect', 'fine', '--', 'node'], /--expect is "fine"/],
  [
    ['bench', '--before', 'echo empty; exit 3', '--', 'node', 'app.js'],
    /--before failed \(3\)[^]*empty/,
  ],
  [['bench', '--rnus', '3', '--', 'node'], /Unknown option '--rnus'\. See --help/],
]) {
  test(`lastrites ${args.join(' ')} says what is wrong`, async (t) => {
    const { stderr, code } = await start(t, args).done;
    t.regex(stderr, message);
    t.is(code, 2);
  });
}

test('--help and --version work', async (t) => {
  const { version } = JSON.parse(readFileSync(join(ROOT, 'package.json'), 'utf8'));
  t.like(await start(t, ['--version']).done, { code: 0, stdout: `${version}\n` });
  t.regex((await start(t, ['bench', '--help']).done).stdout, /^Usage: lastrites bench/);
});

test('importing the library loads none of the command', async (t) => {
  const { lines } = await runScript(t, ({ log }) => {
    const session = new (process.getBuiltinModule('inspector').Session)();
    session.connect();
    session.on('Debugger.scriptParsed', ({ params }) => log(params.url));
    session.post('Debugger.enable');
  });
  t.true(lines.some((url) => url.endsWith('/dist/index.js')));
  t.false(lines.some((url) => url.includes('/dist/cli')));
});

test('the text and --json count parts', async (t) => {
  const source = writeProgram(({ createShutdown, handlers }) => {
    const shutdown = createShutdown();
    shutdown.register(handlers, { parts: () => [1, 2, 3] });
    return shutdown;
  });
  t.regex((await bench(t, QUICK, source).done).stdout, /handlers .* 3 parts\n/);
  const { handlers } = JSON.parse((await bench(t, [...QUICK, '--json'], source).done).stdout);
  t.deepEqual(handlers[0].parts, { ok: 3, failed: 0, unfinished: 0 });
});

for (const [options, code, message] of [
  [[], 0, /in 2 of 2 runs, the report was not ok: SIGTERM, 1 of 3 handlers failed/],
  [['--budget', '9000'], 1, /the report was not ok/],
  [['--expect', '0'], 1, /in 2 of 2 runs, it ended with 1, not 0/],
  [['--expect', '1', '--budget', '9000'], 0, /^$/],
]) {
  test(`a cleanup that fails gives ${code} with ${options.join(' ') || 'no option'}`, async (t) => {
    const result = await bench(t, [...QUICK, ...options]).done;
    t.regex(result.stderr, message);
    t.is(result.code, code);
  });
}

for (const [title, program, code, message] of [
  [
    'with no report fails',
    () => void process.on('SIGTERM', () => process.exit(3)),
    1,
    /^lastrites: in 2 of 2 runs, it ended with 3\. If that is right, pass --expect/,
  ],
  [
    'beside a report that is ok meets',
    ({ createShutdown }) => createShutdown({ exitCode: () => 3 }),
    0,
    /^$/,
  ],
]) {
  test(`an unusual exit code ${title} the budget`, async (t) => {
    const options = [...QUICK, '--ready', 'ready', '--budget', '9000'];
    const result = await bench(t, options, writeProgram(program)).done;
    t.regex(result.stdout, /exits: 3 ×2/);
    t.regex(result.stderr, message);
    t.is(result.code, code);
  });
}

test('a signal that never gets past a launcher fails the budget', async (t) => {
  const launcher = ['sh', '-c', '"$0" app.js; true', process.execPath];
  const { stderr, code } = await start(t, [
    'bench',
    ...QUICK,
    '--budget',
    '9000',
    '--',
    ...launcher,
  ]).done;
  t.regex(stderr, /SIGTERM ended a launcher and left the program running/);
  t.is(code, 1);
});

test('--before runs in each run, between ready and the signal', async (t) => {
  const source = writeProgram(({ createShutdown }) => {
    const note = (line) => process.getBuiltinModule('fs').appendFileSync('appended', `${line}\n`);
    note('started');
    createShutdown().register(() => note('signalled'));
  });
  const result = await bench(t, [...QUICK, '--before', 'sleep 0.2; echo filled >>appended'], source)
    .done;
  t.is(readLines(result).join(), 'started,filled,signalled,started,filled,signalled');
});

for (const isDrained of [true, false]) {
  test(`--load counts the requests of a server ${isDrained ? 'with' : 'without'} drain`, async (t) => {
    const port = await findFreePort();
    const source = writeProgram(
      async ({ createShutdown, args }) => {
        const server = process.getBuiltinModule('http').createServer((request, response) => {
          setTimeout(() => response.writeHead(request.url === '/feed?a=1' ? 200 : 500).end(), 20);
        });
        const shutdown = createShutdown();
        if (args.isDrained) shutdown.register((await import('lastrites/http')).drain(server));
        server.listen(args.port, '127.0.0.1');
      },
      { args: { port, isDrained } },
    );
    const options = ['--port', `${port}`, '--load', '/feed?a=1', '--json', '--budget', '9000'];
    const { stdout, code } = await bench(t, [...QUICK, ...options], source).done;
    const { answered, lost } = JSON.parse(stdout).requests;
    t.deepEqual([answered > 0, lost === 0, code], [true, isDrained, Number(!isDrained)]);
  });
}

test("the timeline shows the application's own shutdown", async (t) => {
  const source = writeProgram(({ createShutdown }) => {
    process.on('SIGTERM', () => setTimeout(() => process.exit(), 100));
    return createShutdown({ afterApp: true });
  });
  t.regex((await bench(t, QUICK, source).done).stdout, /app +its own shutdown +\|█/);
});

test('--budget goes by p95, so one slow run in three fails it', async (t) => {
  const source = writeProgram(({ createShutdown, sleep }) => {
    const fs = process.getBuiltinModule('fs');
    const isFirst = !fs.existsSync('started');
    fs.writeFileSync('started', '');
    createShutdown().register(() => sleep(isFirst ? 1100 : 0));
  });
  const options = ['--runs', '3', '--warmup', '0', '--budget', '1000'];
  const { stderr, code } = await bench(t, options, source).done;
  t.regex(stderr, /p95 is .* over the budget/);
  t.is(code, 1);
});

/** A program without lastrites, which notes its first request and answers with the path's number. */
const serve = (port) => `import { appendFileSync } from 'node:fs';
  import { createServer } from 'node:http';
  import { text } from 'node:stream/consumers';
  let count = 0;
  const server = createServer(async (request, response) => {
    const line = JSON.stringify([request.method, request.headers['x-tag'], await text(request)]);
    if (count++ === 0) appendFileSync('appended', line + '\\n');
    response.writeHead(count > 9 && request.url === '/flaky' ? 503 : Number(request.url.slice(1)) || 200).end();
  }).listen(${port}, '127.0.0.1');`;
const ONCE = ['--runs', '1', '--warmup', '0'];

for (const [options, expected] of [
  [
    ['--body', 'é $HOME'],
    ['POST', null, 'é $HOME'],
  ],
  [
    ['--body', '@package.json', '--method', 'delete'],
    ['DELETE', null, '{"type":"module"}'],
  ],
  [
    ['--header', 'X-Tag: a', '--header', 'x-tag:b: c'],
    ['GET', 'a, b: c', ''],
  ],
]) {
  test(`--load sends what ${options.join(' ')} says`, async (t) => {
    const port = await findFreePort();
    const load = ['--port', `${port}`, '--load', '/202', '--json', ...options];
    const result = await bench(t, [...ONCE, ...load], serve(port)).done;
    t.deepEqual(JSON.parse(readLines(result)[0]), expected);
    t.true(JSON.parse(result.stdout).requests.statuses[202] > 0);
  });
}

for (const [path, message] of [
  ['/404', /no request got a status under 400 \(404 ×\d+/],
  ['/415', /under 400 \(415 ×\d+.*--header "Content-Type: /],
  ['/flaky', /requests were lost \(200 ×\d+, 503 ×\d+/],
]) {
  test(`--budget fails a load on ${path}, and gives the statuses`, async (t) => {
    const port = await findFreePort();
    const options = [...ONCE, '--port', `${port}`, '--load', path, '--budget', '9000'];
    const { stderr, code } = await bench(t, options, serve(port)).done;
    t.regex(stderr, message);
    t.is(code, 1);
  });
}

for (const [ending, options, code] of [
  [1, [], 1],
  [1, ['--expect', '1'], 0],
  [0, [], 0],
  [143, [], 0],
  ['SIGTERM', [], 0],
]) {
  test(`--budget ${options.join(' ')} gives ${code} for a plain program that ends with ${ending}`, async (t) => {
    const listen =
      ending === 'SIGTERM' ? '' : `process.on('SIGTERM', () => process.exit(${ending}));`;
    const source = `${listen} setInterval(() => {}, 1e6); console.log('up');`;
    t.is((await bench(t, [...ONCE, '--budget', '9000', ...options], source).done).code, code);
  });
}

for (const [title, shell, runs] of [
  ['is killed between the runs', '"$0" app.js; true', 3],
  ['has left its process group', 'setsid timeout 6 "$0" app.js & wait', 1],
]) {
  test(`with --port, a launcher is named if its program ${title}`, async (t) => {
    const port = await findFreePort();
    const options = ['--runs', '3', '--port', `${port}`, '--budget', '9000', '--json'];
    const command = ['sh', '-c', shell, process.execPath];
    const { stdout, stderr, code } = await start(
      t,
      ['bench', ...options, '--', ...command],
      serve(port),
    ).done;
    t.regex(stderr, /That launcher is "sh"/);
    t.deepEqual([code, JSON.parse(stdout).runs], [1, runs]);
  });
}
