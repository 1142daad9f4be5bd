import { deepStrictEqual, ok } from 'node:assert';
import fc from 'fast-check';
import { createWorld, simulate } from '../helpers/fake-world.js';
import test from '../helpers/test.js';

const UNMET = 'ERR_LASTRITES_UNMET_NEED';
const FAILS = [{ status: 'failed' }];
const HANGS = [{ takes: Infinity }];

/** Each row as its status, and the message of its error. */
const describe = (rows) =>
  Object.fromEntries(
    rows.map(({ name, status, error }) => [name, error ? `${status}: ${error.message}` : status]),
  );

const chain = (first) => [
  { name: 'write', ...first },
  { name: 'commit', phase: 2, needs: 'write' },
  { name: 'tidy', phase: 3, needs: 'commit' },
  { name: 'close', phase: 3 },
];

for (const [title, first] of [
  ['succeeds', {}],
  ['succeeds at a retry', { retries: 1, does: [{ status: 'failed' }, {}] }],
  ['has saved all of its parts', { parts: () => [{ takes: 5 }, { takes: 9 }, {}] }],
  ['has no parts to save', { parts: () => [] }],
]) {
  test(`a chain runs if its first handler ${title}`, async (t) => {
    t.like((await simulate(chain(first))).report, {
      exitCode: 0,
      handlers: { 2: { attempts: 1 } },
    });
  });
}

for (const [title, first, problem, exitCode] of [
  ['fails', { does: FAILS }, 'failed', 1],
  ['crashes', { does: [{ status: 'crashed' }] }, 'crashed', 1],
  ['times out', { does: HANGS }, 'timed out', 124],
  ['never gets a thread', { does: [{ waits: 5000 }] }, 'was skipped', 124],
  ['loses one part', { parts: () => [{}, ...FAILS, {}] }, 'failed', 1],
]) {
  test(`a chain is skipped with errors if its first handler ${title}`, async (t) => {
    const { report, rows } = await simulate(chain(first));
    t.like(describe(report.handlers), {
      commit: `skipped: it needs "write", which ${problem}`,
      tidy: 'skipped: it needs "commit", which was skipped',
      close: 'ok',
    });
    t.deepEqual([rows.commit.error.code, report.exitCode], [UNMET, exitCode]);
  });
}

test('a chain is skipped without an error if `on` leaves out its first handler', async (t) => {
  const { report } = await simulate(chain({ on: 'SIGHUP' }));
  t.like(describe(report.handlers), { commit: 'skipped', tidy: 'skipped', close: 'ok' });
  t.is(report.exitCode, 0);
});

test('the error names each need that went wrong, and none that was left out', async (t) => {
  const { rows } = await simulate([
    { name: 'a', on: 'SIGHUP' },
    { name: 'b', does: FAILS },
    { name: 'c' },
    { name: 'd', does: HANGS },
    { name: 'commit', phase: 2, needs: ['a', 'b', 'c', 'd'] },
  ]);
  t.is(rows.commit.error.message, 'it needs "b", which failed, and "d", which timed out');
});

test("under onError: 'stop', only a handler whose own need failed has an error", async (t) => {
  const specs = [
    { name: 'write', does: FAILS },
    { name: 'index', phase: 2 },
    { name: 'commit', phase: 3, needs: 'write' },
    { name: 'publish', phase: 3, needs: 'index' },
    { name: 'dump', phase: 3, needs: 'write', on: 'SIGHUP' },
  ];
  t.like(describe((await simulate(specs, { onError: 'stop' })).report.handlers), {
    commit: 'skipped: it needs "write", which failed',
    publish: 'skipped',
    dump: 'skipped',
  });
});

test('the source of a skipped handler with parts is never opened', async (t) => {
  const parts = () => t.fail();
  const { rows } = await simulate([
    { name: 'stop', does: FAILS },
    { name: 'write', phase: 2, needs: 'stop', parts },
  ]);
  t.like(rows.write, { status: 'skipped', attempts: 0, error: { code: UNMET } });
});

test('a provisional report has the skips that are certain, and leaves the rest open', async (t) => {
  let provisional;
  const onNearEnd = ({ rows }) => (provisional = describe(rows));
  const specs = [
    { name: 'broken', does: FAILS },
    { name: 'unwanted', on: 'SIGHUP' },
    { name: 'slow', does: [{ takes: 900 }] },
    { name: 'a', phase: 2, needs: 'broken' },
    { name: 'b', phase: 3, needs: 'a' },
    { name: 'c', phase: 2, needs: 'unwanted' },
    { name: 'd', phase: 2, needs: 'slow' },
  ];
  const { rows } = await simulate(specs, { sharesDeadline: false }, { onNearEnd });
  t.like(provisional, {
    a: 'skipped: it needs "broken", which failed',
    b: 'skipped: it needs "a", which was skipped',
    c: 'skipped',
    d: 'skipped: it had not ended when this report was saved',
  });
  t.is(rows.d.status, 'ok');
});

/** Registers a chain in the midst of phase 5, which all of it then joins. */
function joinLate(first, schedule, afterwards) {
  const world = createWorld([{ name: 'long', phase: 5, does: [{ takes: 20 }] }], schedule);
  world.clock.at(10, () => {
    const handlers = chain(first).map(world.make);
    for (const handler of handlers) world.run.add(handler);
    afterwards?.(world, handlers);
  });
  return world.finish();
}

for (const timeout of [1000, Infinity]) {
  test(`a late handler waits for a need in the phase that both joined (timeout: ${timeout})`, async (t) => {
    const { rows } = await joinLate({ does: [{ takes: 100 }] }, { timeout });
    t.like(rows, {
      commit: { status: 'ok', start: 110 },
      tidy: { start: 110 },
      close: { start: 10 },
    });
  });
}

test('a late handler is skipped if the need that it waits for times out', async (t) => {
  const { rows } = await joinLate({ does: HANGS });
  t.like(rows, { commit: { error: { code: UNMET } }, tidy: { error: { code: UNMET } } });
});

test('a late handler is skipped if the need that it waits for is unregistered', async (t) => {
  const { report } = await joinLate({ does: [{ takes: 100 }] }, {}, (world, [, commit]) =>
    world.clock.at(50, () => world.run.remove(commit)),
  );
  t.deepEqual(describe(report.handlers), { long: 'ok', write: 'ok', tidy: 'skipped', close: 'ok' });
});

const act = fc.record({
  takes: fc.oneof(fc.nat(50), fc.nat(50), fc.nat(1500), fc.constant(Infinity)),
  status: fc.constantFrom('ok', 'ok', 'ok', 'ok', 'failed', 'crashed'),
});
const handler = (where) =>
  fc.record({
    where,
    phase: fc.integer({ min: 1, max: 4 }),
    reserve: fc.option(fc.nat(200), { nil: undefined, freq: 2 }),
    retries: fc.nat(1),
    on: fc.constantFrom(...Array(7), 'SIGHUP'),
    does: fc.array(act, { minLength: 1, maxLength: 2 }),
    hasParts: fc.boolean(),
    picks: fc.array(fc.nat(20), { maxLength: 2 }),
  });
const plan = (where) => fc.array(handler(where), { minLength: 3, maxLength: 7 }).map(toSpecs);
const schedule = fc.record({
  timeout: fc.integer({ min: 1000, max: 9000 }),
  onError: fc.constantFrom('continue', 'continue', 'stop'),
  sharesDeadline: fc.boolean(),
  order: fc.constantFrom('staggered', 'together', 'serial'),
});
const anywhere = fc.constantFrom('main', 'thread');

/** `picks` choose among the handlers of earlier phases. The root keeps two events off one instant. */
function toSpecs(drawn) {
  const sorted = drawn.toSorted((a, b) => a.phase - b.phase);
  return sorted.map(({ hasParts, picks, does: acts, ...spec }, index) => {
    const earlier = sorted.findIndex(({ phase }) => phase === spec.phase);
    const needs = earlier > 0 ? picks.map((pick) => `h${pick % earlier}`) : [];
    const does = acts.map((one, at) => ({
      ...one,
      takes: one.takes + Math.sqrt(7 * index + at + 0.3),
    }));
    const work = hasParts && spec.where !== 'main' ? { parts: () => does } : { does };
    return { ...spec, name: `h${index}`, needs, ...work };
  });
}

function checkNeeds({ rows, log }, specs) {
  for (const { name, needs, on } of specs) {
    const began = log.findIndex((entry) => entry.type === 'begin' && entry.name === name);
    const ended = log.slice(0, began).flatMap((entry) => (entry.type === 'row' ? entry.name : []));
    const isMet = needs.every((need) => rows[need].status === 'ok');
    if (began >= 0) ok(isMet && needs.every((need) => ended.includes(need)), `${name} began`);
    const unmet = on ? [] : needs.filter((need) => rows[need].error);
    const { status, error } = rows[name];
    deepStrictEqual(error?.code === UNMET, unmet.length > 0);
    if (!isMet) deepStrictEqual([status, Boolean(error)], ['skipped', unmet.length > 0]);
    if (!isMet && error) ok(unmet.some((need) => error.message.includes(`"${need}"`)));
  }
}

function holds(title, arbitraries, check) {
  test(title, async (t) => {
    const property = fc.asyncProperty(...arbitraries, check);
    await t.notThrowsAsync(
      fc.assert(property, { seed: 20_261_224, numRuns: 200, includeErrorInReport: true }),
    );
  });
}

holds(
  'a handler begins only once all that it needs are ok, with a takeover at any step',
  [plan(anywhere), schedule, fc.oneof(fc.constant(0), fc.nat(3000))],
  async (specs, rules, stuckFor) => {
    const whole = await simulate(specs, rules);
    checkNeeds(whole, specs);
    for (let takeOverAt = 0; takeOverAt < whole.steps; takeOverAt++)
      checkNeeds(await simulate(specs, rules, { takeOverAt, stuckFor }), specs);
  },
);

holds(
  'the same holds for handlers that are registered during the run',
  [plan(anywhere), schedule, fc.oneof(fc.constant(0), fc.nat(3000))],
  async (specs, rules, stuckFor) => {
    for (let takeOverAt = 1, steps = Infinity; takeOverAt <= steps; takeOverAt++) {
      const long = { name: 'long', phase: 3, does: [{ takes: 20 }] };
      const world = createWorld([long], rules, { takeOverAt, stuckFor });
      world.clock.at(10, () => {
        for (const late of specs.map(world.make)) {
          world.handlers.push(late);
          world.run.add(late);
        }
      });
      const result = await world.finish();
      checkNeeds(result, specs);
      const isCutShort = rules.onError === 'stop';
      for (const { name, needs, on } of specs) {
        const isDue =
          !on && !isCutShort && needs.every((need) => result.rows[need].status === 'ok');
        ok(!isDue || result.rows[name].attempts > 0 || result.rows[name].error, `${name} was lost`);
      }
      ({ steps } = result);
    }
  },
);

holds(
  'a takeover changes no row of a plan of modules',
  [plan(fc.constant('thread')), schedule],
  async (specs, rules) => {
    const whole = await simulate(specs, rules);
    for (let takeOverAt = 0; takeOverAt < whole.steps; takeOverAt++)
      deepStrictEqual((await simulate(specs, rules, { takeOverAt })).report, whole.report);
  },
);

holds(
  'the other handlers, and the exit code, fare as if a skipped handler had done nothing',
  [plan(anywhere), schedule],
  async (specs, rules) => {
    const { rows, report } = await simulate(specs, rules);
    const isSkipped = ({ needs }) => needs.some((need) => rows[need].status !== 'ok');
    const idle = { does: [{ blocks: true }], parts: undefined };
    const plain = await simulate(
      specs.map((spec) => ({ ...spec, needs: undefined, ...(isSkipped(spec) && idle) })),
      rules,
    );
    for (const { name } of specs.filter((spec) => !isSkipped(spec)))
      deepStrictEqual(rows[name], plain.rows[name]);
    deepStrictEqual(report.exitCode, plain.report.exitCode);
  },
);
