import assert from 'node:assert/strict';
import fc from 'fast-check';
import { createLifecycle } from '../helpers/fake-lifecycle.js';
import test from '../helpers/test.js';

const TIMEOUT = 1000;
const ENDING = ['signal', 'early signal', 'crash', 'exit()'];
const EXITS = ['process.exit()', 'failed exit', 'rescue'];
const EVENTS = [...ENDING, ...EXITS, 'run()', 'force', 'dispose()', 'app ends'];
const ONCE = ['create', 'start', 'launch', 'arm', 'handOver', 'publish', 'count', 'leave', 'end'];

const scenario = fc.record({
  events: fc.array(
    fc.record({ name: fc.constantFrom(...EVENTS), after: fc.oneof(fc.constant(0), fc.nat(600)) }),
    { maxLength: 7 },
  ),
  takes: fc.array(fc.oneof(fc.nat(300), fc.constant(Infinity)), { maxLength: 3 }),
  afterApp: fc.boolean(),
  holdBack: fc.constantFrom(0, 100),
  lingers: fc.oneof(fc.constant(0), fc.nat(1500)),
  endsByItself: fc.boolean(),
  hasNeighbour: fc.boolean(),
  isExitRisky: fc.boolean(),
  isExitTrigger: fc.boolean(),
  handsOver: fc.boolean(),
  order: fc.constantFrom('staggered', 'together'),
});

async function play({ events, ...options }) {
  const world = createLifecycle({ timeout: TIMEOUT, ...options });
  for (const { name, after } of events) {
    if (after > 0) await world.pass(after);
    world.send(name);
  }
  await world.pass(10 * TIMEOUT);
  return world;
}

test('in any order of events, the run starts, is reported and is counted once, and the process ends once, on time', async (t) => {
  const property = fc.asyncProperty(scenario, async (spec) => {
    const { find, log, lifecycle } = await play(spec);
    for (const type of ONCE) assert.ok(find(type).length <= 1, `${type} twice`);
    assert.equal(find('start').length, find('create').length);
    const [armed] = find('arm');
    const types = log.map(({ type }) => type);
    if (types.includes('handOver')) assert.ok(types.indexOf('launch') < types.indexOf('handOver'));
    const [departed] = find('depart');
    if (departed && armed) assert.equal(departed.stage, 'leaving');
    if (departed && !armed) assert.match(departed.stage, /alive|disposed/);
    if (types.includes('process.exit()')) assert.equal(Boolean(departed), spec.isExitRisky);
    // Nothing can run after an `exit` listener has thrown, so the process ends at once.
    if (types.includes('failed exit'))
      return assert.deepEqual(types.slice(types.indexOf('failed exit') + 1, types.indexOf('end')), [
        'depart',
      ]);
    if (lifecycle.stage === 'disposed') return assert.equal(armed, undefined);
    // Only an exit that came first can have kept a trigger from being heard.
    if (ENDING.some((name) => types.includes(name))) assert.ok(armed);
    if (!armed) return assert.equal(find('count').length, 0);
    const [published, counted, ended] = ['publish', 'count', 'end'].map((type) => find(type)[0]);
    assert.ok(log.indexOf(published) >= 0 && log.indexOf(published) < log.indexOf(counted));
    assert.equal(ended, log.at(-1), 'a step after the end');
    if (spec.hasNeighbour) assert.ok(!types.includes('leave'), "it left during a neighbour's run");
    assert.ok(armed.deadline <= armed.at + TIMEOUT && ended.at <= armed.deadline + 100);
  });
  await t.notThrowsAsync(
    fc.assert(property, { seed: 20_261_220, numRuns: 4000, includeErrorInReport: true }),
  );
});

test('the watchdog gets the values at the trigger, and again when the application has ended', async (t) => {
  const { log } = await play({
    afterApp: true,
    takes: [10],
    events: [{ name: 'signal' }, { name: 'app ends', after: 200 }],
  });
  t.deepEqual(
    log.flatMap(({ type, at }) => (/values|launch/.test(type) ? `${type} ${at}` : [])),
    ['values 0', 'values 200', 'launch 200'],
  );
});

test('the watchdog gets the values at a signal that comes in the middle of run()', async (t) => {
  const { find } = await play({
    takes: [300, 10],
    events: [{ name: 'run()' }, { name: 'signal', after: 200 }],
  });
  t.deepEqual(find('values'), [{ type: 'values', at: 200 }]);
});

test('a signal that waited for the main thread is the cause, and the deadline counts from it', async (t) => {
  const world = createLifecycle({ timeout: TIMEOUT });
  world.send('early signal');
  world.block(300);
  world.send('run()');
  t.like(world.lifecycle, { stage: 'ending', runStage: 'gated', cause: { trigger: 'SIGINT' } });
  t.is(world.lifecycle.commitment.deadline, TIMEOUT);
});
