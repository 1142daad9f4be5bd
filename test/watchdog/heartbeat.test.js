import { Heartbeat } from '../../src/watchdog/heartbeat.ts';
import test from '../helpers/test.js';

test('either a beat succeeds or the takeover does', (t) => {
  const heartbeat = new Heartbeat();
  const { count } = heartbeat;
  t.true(heartbeat.beat());
  t.false(heartbeat.take(count));
  t.is(heartbeat.owner, 'main');
  t.true(heartbeat.take(heartbeat.count));
  t.false(heartbeat.beat());
  t.is(heartbeat.owner, 'watchdog');
});

test('a run that is offered or taken cannot be taken for silence', (t) => {
  const heartbeat = new Heartbeat();
  heartbeat.offer();
  t.false(heartbeat.take(heartbeat.count));
  t.true(heartbeat.accept());
  t.false(heartbeat.take(heartbeat.count));
});

test('an offer is either accepted or withdrawn', (t) => {
  const [first, second] = [new Heartbeat(), new Heartbeat()];
  first.offer();
  second.offer();
  t.deepEqual([first.accept(), first.withdraw(), first.owner], [true, false, 'watchdog']);
  t.deepEqual([second.withdraw(), second.accept(), second.owner], [true, false, 'main']);
});
