import { startChild } from '../helpers/child.js';
import test from '../helpers/test.js';

/** Resolves with the teardown of a test that has run this script. */
async function runGuarded(script, options) {
  let teardown;
  const context = { teardown: (step) => (teardown = step) };
  await startChild(context, ['sh', '-c', script], options).done;
  return teardown;
}

test('a child that its guard had to kill fails the test, unless that was asked for', async (t) => {
  t.throws(await runGuarded('sleep 20', { guard: 50 }), { message: /Killed after 50 ms/ });
  t.notThrows(await runGuarded('sleep 20', { guard: 50, mayHang: true }));
  t.notThrows(await runGuarded('true'));
});
