import test from '../helpers/test.js';
import { judge, takeMedian, takeWorst } from './judge.js';

const result = (lines, rest) => ({ delivered: { lines }, code: 0, time: 50, stderr: '', ...rest });
const SAID = 'lastrites: I/O that a handler started was cut';

// Ten lines are all there is. Plain Node delivers as much as we do, unless the case says otherwise.
for (const [title, ours, release, rules, plain = ours] of [
  ['the same result passes', result(10), result(10), []],
  [
    'less than a release fails, even if we say so',
    result(9, { stderr: SAID }),
    result(10),
    ['less'],
  ],
  [
    'more of one number does not make up for another',
    result(10),
    { ...result(0), delivered: { saved: 1 } },
    ['less'],
  ],
  ['a second later passes', result(10, { time: 1050 }), result(10), []],
  ['over a second later fails', result(10, { time: 1051 }), result(10), ['later']],
  [
    'delivering more may take longer, and end worse',
    result(10, { time: 4000, code: 124 }),
    result(9),
    [],
  ],
  ['a worse code fails', result(10, { code: 1 }), result(10), ['code']],
  [
    'a timeout is worse than a failure',
    result(10, { code: 124 }),
    result(10, { code: 1 }),
    ['code'],
  ],
  [
    'a kill is worse than a timeout',
    result(10, { code: 'SIGKILL' }),
    result(10, { code: 124 }),
    ['code'],
  ],
  ['a better code passes', result(10), result(10, { code: 124 }), []],
  ['owning up to a loss that a release hid passes', result(5, { code: 1 }), result(5), []],
  [
    'a loss that a release owned up to excuses no code',
    result(5, { code: 124 }),
    result(5, { code: 1 }),
    ['code'],
  ],
  ['less than plain Node, in silence, fails', result(5), result(5), ['silent'], result(10)],
  [
    "the program's own stderr is not ours",
    result(5, { stderr: 'at /lastrites/app.js' }),
    result(5),
    ['silent'],
    result(10),
  ],
  [
    'less than plain Node passes if we say so',
    result(5, { stderr: SAID }),
    result(5),
    [],
    result(10),
  ],
  ['a program that did not start fails', result(10, { code: 'not ready' }), result(10), ['start']],
  [
    'a release on which it did not start is left out',
    result(5),
    result(10, { code: 'not ready' }),
    [],
  ],
]) {
  test(title, (t) => {
    const differences = judge(ours, { plain, complete: result(10), 0.2: release });
    t.deepEqual(
      differences.map(({ rule }) => rule),
      rules,
    );
  });
}

test('each release is compared', (t) => {
  const others = { complete: result(10), 0.2: result(10), 0.3: result(5) };
  t.deepEqual(judge(result(5), others), [
    { rule: 'less', against: '0.2', detail: 'lines 5 of 10' },
  ]);
});

test('the median ignores one bad run in three, and not two', (t) => {
  const bad = { delivered: {}, code: 'SIGKILL', time: 4500, stderr: SAID };
  t.deepEqual(takeMedian([result(10), bad, result(10)]), result(10));
  t.deepEqual(takeMedian([bad, result(10), bad]), bad);
});

test('a race that a release also loses is no difference, and one that it always wins is', (t) => {
  const ours = takeMedian([result(5), result(10), result(5)]);
  const against = (...runs) => judge(ours, { complete: result(10), 0.2: takeWorst(runs) });
  t.deepEqual(against(result(10), result(5), result(10)), []);
  t.like(against(result(10), result(10), result(10)), [{ rule: 'less' }]);
});

test('the worst of several runs has the least data, the longest time and the worst code', (t) => {
  const runs = [result(5), result(10, { time: 900 }), result(10, { code: 124 })];
  t.deepEqual(takeWorst(runs), result(5, { time: 900, code: 124 }));
});
