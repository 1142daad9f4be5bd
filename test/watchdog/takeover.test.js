// What the watchdog makes of a run that the main thread had begun.
import { availableParallelism } from 'node:os';
import { PERMISSIONS, readLines, runScript, shutDown, statuses } from '../helpers/app.js';
import test from '../helpers/test.js';

const MODULE = `import { appendFileSync } from 'node:fs';
  import { setTimeout as sleep } from 'node:timers/promises';
  export default async ({ data, attempt }) => {
    appendFileSync('appended', attempt + '\\n');
    const { ms = 0, fails } = data[attempt - 1] ?? data.at(-1);
    await sleep(ms);
    if (fails) throw new Error('no luck');
  };`;
const files = { 'h.js': MODULE };
/** With no inspector to park it, a main thread that has lost the run has to stop by itself. */
const flags = [...PERMISSIONS, '--allow-child-process'];

/** Calls process.exit(0) once the module has begun `args.begun` times, and `args.blocks` ms later. */
async function exitInMidRun({ createShutdown, block, args }) {
  const fs = process.getBuiltinModule('fs');
  const { begun, blocks = 0, parts, shutdown: options, ...handler } = args;
  const shutdown = createShutdown({ maxThreads: 1, ...options });
  shutdown.register('./h.js', { retryDelay: 0, ...handler, parts: parts && (() => parts) });
  shutdown.register(() => {}, { name: 'later', phase: 2 });
  fs.writeFileSync('appended', '');
  await shutdown.ready();
  void shutdown.run();
  setInterval(() => {
    if (fs.readFileSync('appended', 'utf8').split('\n').length <= begun) return;
    block(blocks);
    process.exit(0);
  }, 2);
}

const run = (t, args) => runScript(t, exitInMidRun, { args, files });

test('a part that had failed before the takeover stays a failure', async (t) => {
  const result = await run(t, { begun: 2, parts: [[{ fails: true }], [{ ms: 400 }], [{}]] });
  t.like(result, { code: 1, rows: { h: { status: 'failed', parts: { ok: 2, failed: 1 } } } });
});

test("a failure before the takeover still stops the later phases under 'stop'", async (t) => {
  const result = await runScript(
    t,
    async ({ createShutdown }) => {
      const shutdown = createShutdown({ onError: 'stop' });
      shutdown.register('./h.js', { name: 'slow', data: [{ ms: 400 }] });
      shutdown.register(() => JSON.parse('{'), { name: 'broken' });
      shutdown.register(() => {}, { name: 'later', phase: 2 });
      shutdown.on('handlerEnd', () => setTimeout(() => process.exit(0)));
      await shutdown.ready();
    },
    { files },
  );
  t.deepEqual(statuses(result), { slow: 'ok', broken: 'failed', later: 'skipped' });
});

test('retries go on from where they were', async (t) => {
  const result = await run(t, { begun: 2, retries: 2, data: [{ ms: 300, fails: true }] });
  t.deepEqual(readLines(result), ['1', '2', '3']);
  t.like(result, { code: 1, rows: { h: { attempts: 3 } } });
});

test('a result that came after its timeout does not count', async (t) => {
  const result = await run(t, { begun: 1, blocks: 900, timeout: 400, data: [{ ms: 600 }] });
  t.like(result, { code: 124, rows: { h: { status: 'timeout' }, later: { status: 'ok' } } });
});

for (const isolate of ['thread', 'process']) {
  test(`${isolate}: the result of an earlier attempt is not taken for the one under way`, async (t) => {
    // The parts of one handler, and their retries, share a host.
    const parts = [[{ fails: true }, { ms: 500 }]];
    const result = await run(t, { begun: 2, retries: 1, isolate, parts });
    t.like(result, { code: 0, rows: { h: { parts: { ok: 1, failed: 0 } } } });
  });
}

test('a main thread that comes back after losing the run does not flush too', async (t) => {
  const result = await shutDown(
    t,
    ({ createShutdown }) => {
      const { execSync } = process.getBuiltinModule('child_process');
      const shutdown = createShutdown({ timeout: 4000 });
      shutdown.register(() => execSync('until [ -e appended ]; do sleep 0.02; done'));
      shutdown.register('./h.js', { phase: 2, reserve: 3000, data: [{ ms: 1000 }] });
      return shutdown;
    },
    { files, flags },
  );
  t.deepEqual([readLines(result), result.rows.h.status], [['1'], 'ok']);
});

/** Holds the main thread in a native call, until the watchdog has flushed, around one journal entry. */
function loseTheRun({ createShutdown, log, args }) {
  const { execSync } = process.getBuiltinModule('child_process');
  const shutdown = createShutdown({ timeout: 4000 });
  const postMessage = Reflect.get(MessagePort.prototype, 'postMessage');
  let isLost = false;
  const hold = () => (isLost = execSync('until [ -e appended ]; do sleep 0.02; done'));
  MessagePort.prototype.postMessage = function (entry, ...rest) {
    if (isLost && entry.type === 'row') log('recorded late');
    if (args === 'inside' && entry.type === 'attempt' && shutdown.signal.aborted) hold();
    postMessage.call(this, entry, ...rest);
  };
  shutdown.register(args === 'inside' ? () => log('started late') : hold);
  shutdown.register('./h.js', { phase: 2, reserve: 3000, data: [{ ms: 1000 }] });
  return shutdown;
}

for (const [title, args] of [
  ['records nothing more', 'before'],
  ['as it records an attempt does not start that attempt', 'inside'],
]) {
  test(`a main thread that has lost the run ${title}`, async (t) => {
    t.like(await shutDown(t, loseTheRun, { args, files, flags }), {
      stdout: 'ready\n',
      rows: { h: { status: 'ok' } },
    });
  });
}

test('a request to exit that reaches the main thread twice cuts no exit listener short', async (t) => {
  const result = await shutDown(
    t,
    ({ createShutdown, log }) => {
      const threads = process.getBuiltinModule('worker_threads');
      const { execSync } = process.getBuiltinModule('child_process');
      const shutdown = createShutdown({ timeout: 3000 });
      shutdown.register(() => execSync('until [ -e appended ]; do sleep 0.02; done'));
      shutdown.register('./h.js', { phase: 2, reserve: 2000, data: [{ ms: 500 }] });
      // The watchdog's call is kept back until the thread has begun to exit by itself.
      const { receiveMessageOnPort } = threads;
      const kept = [];
      let isExiting = false;
      threads.receiveMessageOnPort = (port) => {
        const received = receiveMessageOnPort(port);
        if (received?.message.name === 'exit') kept.push([port, received]);
        else if (received) return received;
        return isExiting && kept[0]?.[0] === port ? kept.pop()[1] : undefined;
      };
      process.on('exit', () => {
        isExiting = true;
        const [end] = globalThis[Symbol.for('lastrites.commons')].callEnds;
        for (const limit = performance.now() + 30; performance.now() < limit;) end.answer();
        log('finished');
      });
      return shutdown;
    },
    { files, flags },
  );
  t.like(result, { code: 124, lines: ['finished'] });
});

/** `args` is the source that the watchdog's thread gets instead, or nothing for no thread at all. */
function withBrokenWatchdog({ createShutdown, log, args }) {
  const threads = process.getBuiltinModule('worker_threads');
  const { Worker } = threads;
  threads.Worker = function (_, options) {
    if (!args) throw new Error('no threads today');
    return new Worker(args, options);
  };
  createShutdown({ triggers: ['beforeExit', 'exit'] }).register(() => log('ran'), { name: 'a' });
  if (args) process.exit(0);
}

test('a watchdog that cannot start is a warning, and the cleanup runs without it', async (t) => {
  const result = await runScript(t, withBrokenWatchdog);
  t.regex(result.stderr, /ERR_LASTRITES_NO_WATCHDOG.*no threads today/);
  t.like(result, { code: 0, lines: ['ran'] });
});

test('a run that no watchdog accepts is taken back, and is no success', async (t) => {
  const result = await runScript(t, withBrokenWatchdog, { args: 'setInterval(() => {}, 1e6)' });
  t.like(result, { code: 1, report: { status: 'forced' }, rows: { a: { status: 'skipped' } } });
});

test('a failure of the rescue itself is printed, with names in its stack, before the kill', async (t) => {
  const result = await shutDown(
    t,
    ({ createShutdown, block }) => {
      const threads = process.getBuiltinModule('worker_threads');
      const { Worker } = threads;
      const fault = 'Array.prototype.findLastIndex = () => { throw new Error("our bug") };';
      threads.Worker = function (source, options) {
        return new Worker(fault + source, options);
      };
      const shutdown = createShutdown({ timeout: 1000 });
      threads.Worker = Worker;
      shutdown.register(() => block());
      shutdown.register('./h.js', { phase: 2, data: [{}] });
      return shutdown;
    },
    { files },
  );
  t.regex(result.stderr, /the rescue failed.*our bug[^]*at Run\.add \(lastrites-watchdog\.cjs:\d+/);
  t.is(result.signal, 'SIGKILL');
});

const LOADS = `import { appendFileSync, readFileSync } from 'node:fs';
  import { setTimeout as sleep } from 'node:timers/promises';
  appendFileSync('appended', 'loaded\\n');
  export default async ({ data: awaited = 0 }) => {
    while (readFileSync('appended', 'utf8').split('\\n').length <= awaited) await sleep(10);
  };`;

(availableParallelism() > 1 ? test : test.skip)(
  "a rescue starts a later phase's child before its turn",
  async (t) => {
    const result = await runScript(
      t,
      ({ createShutdown }) => {
        const shutdown = createShutdown({ warm: false, triggers: ['exit'] });
        // It ends only once a second child has loaded the module.
        shutdown.register('./h.js', { name: 'first', isolate: 'process', timeout: 5000, data: 2 });
        shutdown.register('./h.js', {
          name: 'second',
          isolate: 'process',
          phase: 2,
          reserve: 1000,
        });
        process.exit(0);
      },
      { files: { 'h.js': LOADS } },
    );
    t.like(result, { code: 0, rows: { first: { status: 'ok' }, second: { status: 'ok' } } });
    t.true(result.rows.first.duration < 4000);
  },
);
