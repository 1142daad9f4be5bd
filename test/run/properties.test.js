import fc from 'fast-check';
import { simulate } from '../helpers/fake-world.js';
import test from '../helpers/test.js';

const act = fc.record({
  takes: fc.oneof(fc.nat(50), fc.nat(3000), fc.constant(Infinity)),
  status: fc.constantFrom('ok', 'ok', 'failed', 'crashed'),
  waits: fc.oneof(fc.constant(0), fc.nat(500)),
});
const handler = fc.record({
  phase: fc.integer({ min: -2, max: 7 }),
  where: fc.constantFrom('main', 'thread'),
  timeout: fc.option(fc.integer({ min: 1, max: 2000 }), { nil: undefined }),
  retries: fc.nat(2),
  retryDelay: fc.nat(300),
  does: fc.array(act, { minLength: 1, maxLength: 3 }),
});
const plan = fc
  .array(handler, { maxLength: 12 })
  .map((specs) => specs.map((spec, index) => ({ ...spec, name: `h${index}` })));
const schedule = fc.record({
  timeout: fc.integer({ min: 100, max: 9000 }),
  onError: fc.constantFrom('continue', 'stop'),
  sharesDeadline: fc.boolean(),
  order: fc.constantFrom('staggered', 'together', 'serial'),
});

function holds(title, check, override = {}) {
  test(title, async (t) => {
    const property = fc.asyncProperty(plan, schedule, async (specs, rules) =>
      check({ ...(await simulate(specs, { ...rules, ...override })), specs, rules }),
    );
    await t.notThrowsAsync(fc.assert(property, { seed: 20_261_218, numRuns: 400 }));
  });
}

holds(
  'the run ends within 100 ms of its deadline, and leaves no timer',
  ({ report, rules, timers }) => report.duration <= rules.timeout + 100 && timers.size === 0,
);

holds(
  'every handler gets exactly one row, which counts its attempts',
  ({ specs, report, rows, find }) =>
    report.handlers.length === specs.length &&
    specs.every(({ name, retries }) => {
      const attempts = find('begin', name).length;
      return (
        find('row', name).length === 1 &&
        rows[name].attempts === attempts &&
        attempts <= retries + 1
      );
    }),
);

holds('no handler begins before all of the earlier phases are over', ({ log, rows }) =>
  log.every(
    (entry, index) =>
      entry.type !== 'begin' ||
      log.slice(index).every((later) => rows[later.name].phase >= rows[entry.name].phase),
  ),
);

holds(
  'the code is 0 only if every handler ended well, in time',
  ({ report, specs, rows, find }) => {
    const didWell = ({ name, does }) => {
      const begin = find('begin', name).at(-1);
      const { status, takes } = does[Math.min(rows[name].attempts, does.length) - 1] ?? {};
      return status === 'ok' && begin.at + takes < begin.deadline;
    };
    return (report.exitCode === 0) === specs.every(didWell);
  },
);

holds(
  'with the reserve, a handler that need not queue always gets to start',
  ({ specs, rows }) =>
    specs.every(({ name, does }) => does[0].waits > 0 || rows[name].attempts > 0),
  { sharesDeadline: true, onError: 'continue', order: 'staggered' },
);

test('a handler has all of its reserve, whatever the other phases do', async (t) => {
  const shares = fc.array(fc.integer({ min: 1, max: 33 }), { minLength: 1, maxLength: 3 });
  const property = fc.asyncProperty(
    plan,
    shares,
    fc.integer({ min: 300, max: 9000 }),
    async (specs, percents, timeout) => {
      const reserving = percents.map((percent, index) => ({
        name: `r${index}`,
        phase: index * 3,
        reserve: (timeout * percent) / 100,
        does: [{ takes: Infinity }],
      }));
      const { find } = await simulate([...specs, ...reserving], { timeout });
      return reserving.every(({ name, reserve }) => {
        const [{ at, deadline }] = find('begin', name);
        return deadline - at >= reserve - 1e-6;
      });
    },
  );
  await t.notThrowsAsync(fc.assert(property, { seed: 20_261_219, numRuns: 400 }));
});
