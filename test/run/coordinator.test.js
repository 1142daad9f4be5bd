import { buildReport } from '../../src/report/build.ts';
import { createWorld, simulate } from '../helpers/fake-world.js';
import test from '../helpers/test.js';

const hang = [{ takes: Infinity }];
const fail = [{ status: 'failed' }];

test('phases ascend, and the handlers of one run concurrently', async (t) => {
  const { report } = await simulate([
    { name: 'last', phase: 10, does: [{ takes: 5 }] },
    { name: 'a', phase: -1, does: [{ takes: 30 }] },
    { name: 'b', phase: -1, does: [{ takes: 20 }] },
  ]);
  t.deepEqual(
    report.handlers.map(({ name, start, duration }) => [name, start, duration]),
    [
      ['a', 0, 30],
      ['b', 0, 20],
      ['last', 30, 5],
    ],
  );
  t.like(report, { version: 1, status: 'ok', exitCode: 0, duration: 35 });
});

for (const [later, expected] of [
  [0, 1000],
  [1, 900],
  [3, 700],
  [5, 500],
  [9, 500],
]) {
  test(`a phase with ${later} after it has ${expected} ms of 1000`, async (t) => {
    const rest = Array.from({ length: later }, (_, index) => ({ phase: index + 2 }));
    const { find } = await simulate([{ name: 'first' }, ...rest]);
    t.is(find('begin', 'first')[0].deadline, expected);
  });
}

test('each of twelve hung phases gets time of its own', async (t) => {
  const specs = Array.from({ length: 12 }, (_, phase) => ({
    name: `p${phase}`,
    phase,
    does: hang,
  }));
  const { report, find } = await simulate(specs, { timeout: 9000 });
  for (const { name } of specs) {
    const [{ at, deadline }] = find('begin', name);
    t.true(deadline - at > 100, name);
  }
  t.true(report.duration <= 9090);
});

test('a module is aborted at its timeout and killed within 100 ms; a function is just left', async (t) => {
  const { find, rows, report } = await simulate([
    { name: 'module', timeout: 200, does: hang },
    { name: 'function', timeout: 200, does: hang, where: 'main' },
  ]);
  t.deepEqual([find('abort', 'module')[0].at, find('kill', 'module')[0].at], [200, 290]);
  t.like(rows.function, {
    status: 'timeout',
    duration: 200,
    error: { code: 'ERR_LASTRITES_TIMEOUT' },
  });
  t.like(report, { status: 'timeout', exitCode: 124 });
});

test('a handler that ends after its timeout has timed out, and is not killed', async (t) => {
  const { rows, find } = await simulate([
    { name: 'late', timeout: 200, does: [{ takes: 220 }] },
    { name: 'blocker', phase: 2, timeout: 50, where: 'main', does: [{ takes: 80, blocks: true }] },
  ]);
  t.like(rows, { late: { status: 'timeout' }, blocker: { status: 'timeout' } });
  t.deepEqual(find('kill', 'late'), []);
});

test('the timeout does not count time in the queue', async (t) => {
  const { rows } = await simulate([{ name: 'a', timeout: 100, does: [{ waits: 500, takes: 90 }] }]);
  t.like(rows.a, { status: 'ok', start: 500, duration: 90 });
});

test('a handler that never left the queue is skipped, and the run has timed out', async (t) => {
  const { rows, report } = await simulate([{ name: 'a', does: [{ waits: 5000 }] }]);
  t.like(rows.a, { status: 'skipped', attempts: 0 });
  t.is(report.exitCode, 124);
});

test('failures and timeouts are retried after the delay', async (t) => {
  const does = [...fail, ...hang, {}];
  const { rows, find } = await simulate([
    { name: 'a', retries: 5, timeout: 50, where: 'main', does },
  ]);
  t.deepEqual(
    find('begin', 'a').map(({ at, attempt }) => [at, attempt]),
    [
      [0, 1],
      [100, 2],
      [250, 3],
    ],
  );
  t.like(rows.a, { status: 'ok', attempts: 3, error: undefined });
});

test('a retry that cannot fit in the phase is not waited for', async (t) => {
  const { rows, report } = await simulate([{ name: 'a', retries: 9, retryDelay: 600, does: fail }]);
  t.like(rows.a, { status: 'failed', attempts: 2 });
  t.like(report, { duration: 600, exitCode: 1 });
});

test('endless retries stop at the deadline, as a timeout', async (t) => {
  const { rows, report } = await simulate([
    { name: 'a', retries: Infinity, retryDelay: 300, does: fail },
  ]);
  t.like(rows.a, { status: 'timeout', attempts: 4 });
  t.is(report.duration, 1000);
});

test("'stop' lets the running phase settle and skips the later ones", async (t) => {
  const { report } = await simulate([{ does: fail }, { does: [{ takes: 50 }] }, { phase: 2 }], {
    onError: 'stop',
  });
  t.deepEqual(
    report.handlers.map(({ status }) => status),
    ['failed', 'ok', 'skipped'],
  );
  t.is(report.exitCode, 1);
});

test('serial order runs one at a time, and stops at once', async (t) => {
  const specs = [{ does: [{ takes: 10 }] }, { does: fail }, {}];
  const { report } = await simulate(specs, { order: 'serial', onError: 'stop' });
  t.deepEqual(
    report.handlers.map(({ status, start }) => [status, start]),
    [
      ['ok', 0],
      ['failed', 10],
      ['skipped', 0],
    ],
  );
});

test('a handler for another trigger is skipped, takes no reserve and spoils nothing', async (t) => {
  const specs = [
    { name: 'a', on: 'SIGTERM' },
    { name: 'b', phase: 2, on: 'SIGINT' },
  ];
  const { rows, report, find } = await simulate(specs, {}, { trigger: 'SIGTERM' });
  t.is(find('begin', 'a')[0].deadline, 1000);
  t.like(rows.b, { status: 'skipped', error: undefined });
  t.is(report.status, 'ok');
});

test('a late handler joins its phase if that is ahead, otherwise the running one', async (t) => {
  const world = createWorld([{ name: 'running', phase: 2, does: [{ takes: 100 }] }]);
  world.clock.at(10, () => {
    world.run.add(world.make({ name: 'ahead', phase: 3 }));
    world.run.add(world.make({ name: 'behind', phase: 1, does: [{ takes: 200 }] }));
  });
  const { rows } = await world.finish();
  t.like(rows, { behind: { phase: 2, start: 10 }, ahead: { phase: 3, start: 210 } });
});

test('a handler can be withdrawn until it starts', async (t) => {
  const world = createWorld([
    { name: 'a', does: [{ takes: 50 }] },
    { name: 'b', phase: 2 },
  ]);
  let answers;
  world.clock.at(10, () => (answers = world.handlers.map((handler) => world.run.remove(handler))));
  const { rows } = await world.finish();
  t.deepEqual(answers, [false, true]);
  t.deepEqual(Object.keys(rows), ['a']);
});

test('a function that blocks past the deadline leaves overtime for the later phases', async (t) => {
  const { rows, find } = await simulate([
    { where: 'main', does: [{ takes: 1100, blocks: true }] },
    { name: 'flush', phase: 2, does: [{ takes: 150 }] },
  ]);
  t.is(find('begin', 'flush')[0].deadline, 1300);
  t.is(rows.flush.status, 'ok');
});

test('a module that hangs in overtime leaves the way out its time', async (t) => {
  const { find } = await simulate([
    { where: 'main', does: [{ takes: 1100, blocks: true }] },
    { name: 'late', phase: 2, does: hang },
  ]);
  t.deepEqual([find('abort', 'late')[0].at, find('kill', 'late')[0].at], [1300, 1320]);
});

test('an interruption kills what runs and gives every handler its row', async (t) => {
  const world = createWorld(
    [
      { name: 'a', does: hang },
      { name: 'b', phase: 2 },
    ],
    { timeout: Infinity },
  );
  world.clock.at(600, () => world.run.interrupt('sigint', 'forced'));
  const { report, rows, find } = await world.finish();
  t.like(report, { status: 'forced', exitCode: 130, duration: 600 });
  t.like(rows, { a: { status: 'failed' }, b: { status: 'skipped' } });
  t.is(find('kill', 'a').length, 1);
});

test('a phase keeps the largest reserve of its handlers, and the time for a takeover', async (t) => {
  const specs = [
    { name: 'first' },
    { phase: 2, reserve: 3000 },
    { phase: 2, reserve: 1000 },
    { phase: 3 },
  ];
  const { find } = await simulate(specs, { timeout: 9000 });
  t.is(find('begin', 'first')[0].deadline, 9000 - 3000 - 400 - 900);
});

test('a small reserve keeps no less than the usual share', async (t) => {
  const { find } = await simulate([{ name: 'first' }, { phase: 2, reserve: 10 }], {
    timeout: 9000,
  });
  t.is(find('begin', 'first')[0].deadline, 8100);
});

test('a handler that was squeezed is told how long it had, who used the rest, and the remedy', async (t) => {
  const { rows } = await simulate([
    { name: 'hog', where: 'main', does: hang },
    { name: 'flush', phase: 2, does: [{ takes: 500 }] },
    { name: 'own', phase: 2, timeout: 10, does: hang },
  ]);
  t.regex(rows.flush.error.message, /within 100 ms; 900 of the 1000 ms .* by "hog".*`reserve`/);
  t.notRegex(rows.hog.error.message + rows.own.error.message, /reserve/);
});

test('a handler that has a reserve is not told to add one', async (t) => {
  const { rows } = await simulate([
    { name: 'hog', where: 'main', does: hang },
    { name: 'flush', phase: 2, reserve: 100, does: hang },
  ]);
  t.regex(rows.flush.error.message, /by "hog". It needs more than the 100 ms that are reserved/);
});

for (const [title, first, at, statuses] of [
  ['waits', { takes: 780 }, 750, ['timeout', 'skipped']],
  ['blocks', { takes: 790, blocks: true }, 790, ['ok', 'skipped']],
]) {
  test(`a run whose first handler ${title} until near the deadline tells once how it stands`, async (t) => {
    const told = [];
    const { report } = await simulate(
      [
        { where: 'main', does: [first] },
        { where: 'main', phase: 2, does: [{ takes: 100, blocks: true }] },
        { on: 'SIGHUP', phase: 3 },
      ],
      {},
      { onNearEnd: (outcome) => told.push(structuredClone(buildReport(outcome, 0))) },
    );
    t.like(told, [{ status: 'timeout', exitCode: 124, provisional: true, duration: at }]);
    t.deepEqual(
      told.flatMap(({ handlers }) => handlers.map(({ status }) => status)),
      [...statuses, 'skipped'],
    );
    t.is(told[0].handlers[2].error, undefined);
    t.like(report, { status: 'ok', provisional: undefined });
  });
}

for (const [timeout, at] of [
  [600, 350],
  [2000, 1750],
]) {
  test(`a run whose timeout is changed to ${timeout} tells how it stands near the new deadline`, async (t) => {
    const told = [];
    const schedule = { timeout: 1000, onError: 'continue', sharesDeadline: false, order: 'serial' };
    const onNearEnd = ({ duration }) => told.push(duration);
    const world = createWorld([{ does: hang }], {}, { schedule, onNearEnd });
    world.clock.at(10, () => {
      schedule.timeout = timeout;
      world.run.retime();
    });
    await world.finish();
    t.deepEqual(told, [at]);
  });
}

test('a run that ends in good time tells nothing ahead, and leaves no timer', async (t) => {
  const { timers } = await simulate(
    [{ does: [{ takes: 700 }] }],
    {},
    { onNearEnd: () => t.fail() },
  );
  t.is(timers.size, 0);
});

test('a run that is taken over near the deadline tells how it stands before it waits for anything', (t) => {
  const told = [];
  createWorld([{}], {}, { startedAt: -900, onNearEnd: ({ rows }) => told.push(rows[0].status) });
  t.deepEqual(told, ['skipped']);
});
