import test from 'ava';
import { Budget } from '../../src/run/budget.ts';

test('a budget that is resumed keeps the overtime that was granted, and sees a late start', (t) => {
  const policy = { timeout: 9000, sharesDeadline: true };
  const allot = (budget, now, count) => budget.allot(now, 0, { count, reserves: [] });
  for (const [firstAt, secondAt] of [
    [9000, 9100],
    [0, 8900],
  ]) {
    const whole = new Budget(policy, 0);
    const previous = allot(whole, firstAt, 1);
    const resumed = allot(new Budget(policy, 0, previous), secondAt, 0);
    t.deepEqual(resumed, allot(whole, secondAt, 0));
    t.true(resumed.endsAt > 9000);
  }
  // A phase that starts on time, however little is left, gets none.
  const previous = { endsAt: 8900, killBy: 8900, limit: 9000 };
  t.is(allot(new Budget(policy, 0, previous), 8900, 0).endsAt, 9000);
});
