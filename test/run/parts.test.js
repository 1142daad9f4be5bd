import fc from 'fast-check';
import { simulate } from '../helpers/fake-world.js';
import test from '../helpers/test.js';

const run = async (parts, options) => (await simulate([{ name: 'a', parts, ...options }])).rows.a;

test('parts run as wide as the executor, and one item is pulled ahead', async (t) => {
  let pulled = 0;
  const row = await run(
    function* () {
      for (;;) yield ++pulled && { takes: 100 };
    },
    { timeout: 250 },
  );
  t.like(row, { status: 'timeout', parts: { ok: 4, failed: 0, unfinished: 3, more: true } });
  t.is(pulled, 7);
});

test('an empty source is a success', async (t) => {
  t.like(await run(() => []), {
    status: 'ok',
    attempts: 1,
    parts: { ok: 0, failed: 0, unfinished: 0 },
  });
});

test('a source that throws has failed, and what it gave is still run', async (t) => {
  const row = await run(function* () {
    yield { takes: 50 };
    throw new Error('no more');
  });
  t.like(row, { status: 'failed', error: { message: 'no more' }, parts: { ok: 1 } });
});

test('a source that never answers times out, and a generator is closed', async (t) => {
  const silent = () => ({ [Symbol.asyncIterator]: () => ({ next: () => new Promise(() => {}) }) });
  t.like(await run(silent, { timeout: 300 }), { status: 'timeout', duration: 300 });
  let isClosed = false;
  await run(function* () {
    try {
      for (;;) yield { takes: 400 };
    } finally {
      isClosed = true;
    }
  });
  t.true(isClosed);
});

test('the timeout does not count the wait for a first thread', async (t) => {
  t.like(await run(() => [{ waits: 500, takes: 90 }], { timeout: 100 }), { status: 'ok' });
});

test('every item of an array is counted once, and only all of them make a success', async (t) => {
  const act = fc.record({
    takes: fc.oneof(fc.nat(60), fc.constant(Infinity)),
    status: fc.constantFrom('ok', 'ok', 'ok', 'failed', 'crashed'),
    waits: fc.nat(30),
  });
  const property = fc.asyncProperty(
    fc.array(act),
    fc.integer({ min: 1, max: 1200 }),
    fc.nat(2),
    async (acts, timeout, retries) => {
      const { rows, report, timers } = await simulate([
        { name: 'a', parts: () => acts, timeout, retries },
      ]);
      const { ok, failed, unfinished } = rows.a.parts;
      return (
        ok + failed + unfinished === acts.length &&
        (report.exitCode !== 0 || ok === acts.length) &&
        report.duration <= 1100 &&
        timers.size === 0
      );
    },
  );
  await t.notThrowsAsync(fc.assert(property, { seed: 20_261_219, numRuns: 400 }));
});
