import { readLines, runScript, shutDown } from '../helpers/app.js';
import test, { timed } from '../helpers/test.js';

/** `args.parts` is the text of the `parts` function. */
async function withParts({ createShutdown, handlers, block, args: { parts, before, ...options } }) {
  const shutdown = createShutdown({ timeout: 2500, reporter: 'text' });
  const source = await import(`data:text/javascript,export default ${encodeURIComponent(parts)}`);
  shutdown.register(handlers, {
    name: 'flush',
    phase: 2,
    export: 'actOnPart',
    parts: source.default,
    ...options,
  });
  if (before === 'a stuck function') shutdown.register(() => block());
  if (before === 'an exit') shutdown.register(() => process.exit(3));
  if (before === 'an exit in mid-flush')
    shutdown.on('handlerStart', () => setTimeout(() => process.exit(3), 100));
  return shutdown;
}

async function run(t, parts, options) {
  const result = await shutDown(t, withParts, { args: { ...options, parts: String(parts) } });
  return {
    ...result,
    row: result.rows.flush,
    done: readLines(result)
      .map(Number)
      .toSorted((a, b) => a - b),
  };
}

const counts = (ok, failed = 0, unfinished = 0) => ({ ok, failed, unfinished });
const range = (length) => Array.from({ length }, (_, index) => index);

for (const isolate of ['thread', 'process']) {
  test(`${isolate}: a part that throws, dies, spins or cannot be cloned costs no other`, async (t) => {
    const parts = () => ['ok', 'throw', () => {}, 'exit', 'flaky', 'ok', 'spin'];
    const { done, row, code, stderr } = await run(t, parts, {
      isolate,
      timeout: 1500,
      retries: 1,
      retryDelay: 0,
    });
    t.deepEqual([done, row.parts, code], [[0, 4, 5], counts(3, 3, 1), 124]);
    t.regex(stderr, /\(3 of 7 parts, 3 failed, 1 unfinished, 2 attempts\) stuck at actOnPart/);
    t.regex(row.error.cause.message, /^part 1 failed|^Part 2 cannot be cloned/);
  });

  for (const before of ['a stuck function', 'an exit', 'an exit in mid-flush']) {
    test(`${isolate}: each part runs once after ${before}`, async (t) => {
      const parts = function* () {
        for (let index = 0; index < 20; index++) yield index;
      };
      const { done, row, code } = await run(t, parts, {
        isolate,
        before,
        export: 'appendLater',
        reserve: 1700,
      });
      t.deepEqual([done, row.status, row.parts], [range(20), 'ok', counts(20)]);
      t.is(code, before === 'a stuck function' ? 124 : 3);
    });
  }

  test(`${isolate}: a module's exit listeners run after its last part, once on each host`, async (t) => {
    const module = `import fs from 'node:fs';
      const seen = [];
      process.on('exit', () => fs.appendFileSync('appended', seen.join() + '\\n'));
      export default ({ data }) => void seen.push(data);`;
    const result = await shutDown(
      t,
      ({ createShutdown, args }) =>
        void createShutdown({ maxThreads: 1 }).register('./h.js', {
          isolate: args,
          parts: () => [1, 2, 3],
        }),
      { args: isolate, files: { 'h.js': module } },
    );
    t.deepEqual([readLines(result), result.code], [['1,2,3'], 0]);
  });
}

test('an asynchronous source works, except where the event loop has stopped', async (t) => {
  const parts = async function* () {
    yield await Promise.resolve('a');
    yield 'b';
  };
  t.like(await run(t, parts), { code: 0, row: { parts: counts(2) } });
  t.regex((await run(t, parts, { before: 'an exit' })).row.error.message, /asynchronous/);
});

test('a source that is no iterable, or a string, fails with the remedy', async (t) => {
  for (const parts of [() => 5, () => 'text'])
    t.regex((await run(t, parts)).row.error.message, /Pass an iterable/);
});

test('an endless source of parts that cannot be cloned ends at the timeout', async (t) => {
  const parts = function* () {
    for (;;) yield () => {};
  };
  const { row, code, report } = await run(t, parts, { timeout: 200 });
  t.deepEqual([code, row.status, report.stuckAt], [124, 'timeout', undefined]);
  t.regex(row.error.cause.message, /^Part 0 cannot be cloned/);
});

test('transfer moves each part, and a generator may reuse what it has yielded', async (t) => {
  const { lines } = await shutDown(t, ({ createShutdown, handlers, log }) => {
    const shutdown = createShutdown();
    const buffers = [new ArrayBuffer(8), new ArrayBuffer(8)];
    shutdown.register(handlers, {
      export: 'measure',
      parts: () => buffers,
      transfer: (part) => [part],
    });
    shutdown.register(() => log(buffers.map(({ byteLength }) => byteLength)), { phase: 2 });
    shutdown.register(handlers, {
      phase: 3,
      *parts() {
        for (const reused = [1]; reused[0] < 5; reused[0]++) yield reused;
      },
    });
  });
  t.deepEqual(lines.toSorted(), ['0,0', '[1]', '[2]', '[3]', '[4]', 'got 8', 'got 8']);
});

test('a non-terminating handler starts its parts anew at each delivery', async (t) => {
  const { lines } = await runScript(t, async ({ createShutdown, handlers }) => {
    const shutdown = createShutdown();
    shutdown.register(handlers, { on: 'app:save', terminate: false, parts: () => ['part'] });
    for (let count = 0; count < 2; count++)
      await new Promise(
        (resolve) => shutdown.on('handlerEnd', resolve) && process.emit('app:save'),
      );
  });
  t.deepEqual(lines, ['part', 'part']);
});

/** It keeps its parts in memory until its `exit` listener runs, as a logger does. */
const BUFFERING = `import fs from 'node:fs';
  const kept = [];
  process.on('exit', () => fs.appendFileSync('appended', kept.map((part) => part + '\\n').join('')));
  export default async ({ data, part, attempt }) => {
    if (data === 'spin') for (;;);
    if (data === 'die' && attempt === 1) process.kill(process.pid, 'SIGKILL');
    await new Promise((resolve) => setTimeout(resolve, data === 'hang' ? 1e5 : 50));
    kept.push(part);
  };`;

function withBuffering({ createShutdown, block, args: { parts, next, maxThreads, ...options } }) {
  const shutdown = createShutdown({ timeout: 4000, maxThreads });
  function* source() {
    yield* parts.slice(0, 3);
    if (next === 'exit') setImmediate(() => process.exit(0));
    if (next === 'spin') setTimeout(() => block(), 300);
    yield* parts.slice(3);
  }
  shutdown.register('./h.js', { parts: source, timeout: 1500, ...options });
  shutdown.register(() => {}, { phase: 2, reserve: 2000 });
  return shutdown;
}

for (const isolate of ['thread', 'process']) {
  for (const [title, args, ok, status] of [
    ['a process.exit()', { parts: range(8), next: 'exit' }, 8, 'ok'],
    ['a hang on another host', { parts: ['hang', 1, 2, 3] }, 3, 'timeout'],
    ['a hang on its own host', { parts: [0, 1, 'hang'], maxThreads: 1 }, 2, 'timeout'],
    ['a hang and a stuck main thread', { parts: [0, 1, 'hang'], next: 'spin' }, 2, 'timeout'],
    ['a spin on its own host', { parts: [0, 1, 'spin'], maxThreads: 1 }, 0, 'timeout'],
    ...(isolate === 'process'
      ? [['the death of its host', { parts: [0, 'die'], maxThreads: 1, retries: 1 }, 1, 'failed']]
      : []),
  ]) {
    // A rescue that comes after the handler's timeout leaves its hosts under 100 ms to answer.
    const declare = args.next === 'spin' ? timed : test;
    declare(
      `${isolate}: a part counts as ok only if its exit listeners saved it, after ${title}`,
      async (t) => {
        const options = { args: { ...args, isolate }, files: { 'h.js': BUFFERING } };
        const result = await shutDown(t, withBuffering, options);
        t.like(result.rows.h, { status, parts: { ok } });
        t.is(readLines(result).length, ok);
      },
    );
  }

  test(`${isolate}: a retry gets the bytes that its part had`, async (t) => {
    const module = `export default ({ data, part, attempt }) => {
      if (attempt === 1) throw new Error('503');
      console.log(part === data[0]);
    }`;
    const { lines } = await shutDown(
      t,
      ({ createShutdown, args }) =>
        void createShutdown().register('./h.js', {
          isolate: args,
          retries: 1,
          *parts() {
            const reused = Buffer.alloc(1e4);
            for (let index = 0; index < 3; index++) yield reused.fill(index);
          },
        }),
      { args: isolate, files: { 'h.js': module } },
    );
    t.deepEqual(lines, ['true', 'true', 'true']);
  });
}

test('no more parts are pulled once the module has failed to load', async (t) => {
  const result = await runScript(
    t,
    ({ createShutdown }) =>
      void createShutdown().register('./bad.js', { parts: () => Array(100).fill(1) }),
    { files: { 'bad.js': 'throw new Error("no config")' } },
  );
  t.like(result, { code: 1, rows: { bad: { error: { code: 'ERR_LASTRITES_LOAD_FAILED' } } } });
  t.true(result.rows.bad.parts.unfinished >= 95);
});
