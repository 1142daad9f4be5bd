import fc from 'fast-check';
import { simulate } from '../helpers/fake-world.js';
import test from '../helpers/test.js';

const LOST = new Error('cursor lost');
const act = fc.record({
  takes: fc.oneof(fc.nat(50), fc.nat(1500), fc.constant(Infinity)),
  status: fc.constantFrom('ok', 'ok', 'failed', 'crashed'),
});
const handler = (where) =>
  fc.record({
    where,
    phase: fc.integer({ min: 1, max: 4 }),
    timeout: fc.option(fc.integer({ min: 1, max: 2000 }), { nil: undefined }),
    reserve: fc.option(fc.nat(200), { nil: undefined, freq: 2 }),
    retries: fc.nat(2),
    retryDelay: fc.nat(300),
    does: fc.array(act, { minLength: 1, maxLength: 4 }),
    source: fc.constantFrom('none', 'none', 'array', 'generator', 'throws'),
  });
const schedule = fc.record({
  timeout: fc.integer({ min: 1000, max: 9000 }),
  onError: fc.constantFrom('continue', 'stop'),
  sharesDeadline: fc.boolean(),
  order: fc.constantFrom('staggered', 'together', 'serial'),
});

/** The root keeps two events from falling on one instant, where either could come first. */
function toSpec({ source, does: acts, ...spec }, index) {
  const does = acts.map((one, at) => ({
    ...one,
    takes: one.takes + Math.sqrt(7 * index + at + 0.3),
  }));
  function* generator() {
    yield* does;
    if (source === 'throws') throw LOST;
  }
  const parts = source === 'array' ? () => does : generator;
  const hasParts = source !== 'none' && spec.where !== 'main';
  return { ...spec, name: `h${index}`, ...(hasParts ? { parts } : { does }) };
}

/** Checks the run that is taken over after each of the steps of the one that is not. */
function holds(title, where, check, stuckFor = fc.constant(0)) {
  test(title, async (t) => {
    const plan = fc.array(handler(where), { maxLength: 6 }).map((all) => all.map(toSpec));
    const property = fc.asyncProperty(plan, schedule, stuckFor, async (specs, rules, ms) => {
      const whole = await simulate(specs, rules);
      for (let takeOverAt = 0; takeOverAt < whole.steps; takeOverAt++)
        check(await simulate(specs, rules, { takeOverAt, stuckFor: ms }), whole, specs);
    });
    await t.notThrowsAsync(
      fc.assert(property, { seed: 20_261_220, numRuns: 200, includeErrorInReport: true }),
    );
  });
}

const { deepStrictEqual, ok } = process.getBuiltinModule('node:assert');

holds(
  'a run of modules that is taken over at any step gives the rows of one that is not',
  fc.constant('thread'),
  (resumed, whole) => deepStrictEqual(resumed.report, whole.report),
);

holds(
  'a takeover changes no row but through a function that could not finish',
  fc.constantFrom('main', 'thread'),
  (resumed, whole) => {
    const wasCut = ({ where, name }) =>
      where === 'main' &&
      resumed.find('begin', name).length >
        resumed.find('end', name).length + resumed.find('kill', name).length;
    // What follows a function that was cut off starts sooner, so only what had ended is compared.
    const cut = resumed.report.handlers.find(wasCut);
    for (const row of whole.report.handlers)
      if (!cut || row.phase < cut.phase) deepStrictEqual(resumed.rows[row.name], row);
  },
);

holds(
  'however long the first owner was stuck, no attempt is made twice, and no late result counts',
  fc.constantFrom('main', 'thread'),
  ({ log, report, find }, _, specs) => {
    const begins = log.filter(({ type }) => type === 'begin');
    const keys = begins.map(({ name, part, attempt }) => `${name} ${part} ${attempt}`);
    ok(new Set(keys).size === keys.length);
    ok(report.handlers.length === specs.length);
    for (const { name, status, parts } of report.handlers) {
      if (status === 'ok' && !parts)
        ok(find('end', name).at(-1).at < find('begin', name).at(-1).deadline);
    }
  },
  fc.integer({ min: 1, max: 3000 }),
);

test('a handler that a stuck thread kept from beginning gets time of its own', async (t) => {
  const { rows } = await simulate(
    [
      { name: 'stuck', where: 'main', does: [{ takes: Infinity }] },
      { name: 'queued', does: [{ waits: 10, takes: 20 }] },
      { name: 'last', phase: 2, does: [{ takes: 20 }] },
    ],
    { timeout: 9000 },
    { takeOverAt: 0, stuckFor: 8350 },
  );
  t.like(rows, { stuck: { status: 'timeout' }, queued: { status: 'ok' }, last: { status: 'ok' } });
});
