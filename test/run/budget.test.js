import { Budget } from '../../src/run/budget.ts';
import { simulate } from '../helpers/fake-world.js';
import test from '../helpers/test.js';

test('a budget that is resumed keeps the overtime that was granted, and sees a late start', (t) => {
  const schedule = { timeout: 9000, sharesDeadline: true };
  const allot = (budget, now, count) => budget.allot(now, 0, { count, reserves: [] });
  for (const [firstAt, secondAt] of [
    [9000, 9100],
    [0, 8900],
  ]) {
    const whole = new Budget(schedule, 0);
    const previous = allot(whole, firstAt, 1);
    const resumed = allot(new Budget(schedule, 0, previous), secondAt, 0);
    t.deepEqual(resumed, allot(whole, secondAt, 0));
    t.true(resumed.endsAt > 9000);
  }
  // A phase that starts on time, however little is left, gets none.
  const previous = { endsAt: 8900, killBy: 8900, limit: 9000 };
  t.is(allot(new Budget(schedule, 0, previous), 8900, 0).endsAt, 9000);
});

for (const source of ['does', 'parts']) {
  const run = async (act) => {
    const work = source === 'does' ? { does: [act] } : { parts: () => [act] };
    const hung = { name: 'hung', where: 'main', does: [{ takes: Infinity }] };
    const specs = [hung, { name: 'flush', phase: 2, reserve: 1000, ...work }];
    return (await simulate(specs, { timeout: 9000 })).rows.flush;
  };

  test(`a reserve is not spent on the wait for a thread (${source})`, async (t) => {
    t.like(await run({ waits: 650, takes: 990 }), { status: 'ok' });
    t.regex((await run({ waits: 650, takes: 1010 })).error.message, /needs more than the 1000 ms/);
  });

  test(`where overtime cannot make up for that wait, the row says so (${source})`, async (t) => {
    const { error } = await run({ waits: 1200, takes: 990 });
    t.regex(error.message, /within 500 ms.*its thread was not ready in time/);
  });
}
