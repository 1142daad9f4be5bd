import { createShutdown } from 'lastrites';
import { handlers } from '../helpers/kit.js';
import test from '../helpers/test.js';

const noop = () => {};

function create(t) {
  const shutdown = createShutdown({ triggers: [], warm: false, reporter: false });
  t.teardown(shutdown.dispose);
  return shutdown;
}

const listRows = ({ handlers: rows }) =>
  rows.map(({ name, status, error }) => [name, status, error?.code].filter(Boolean).join(' '));

const AFTER_DEATH = { isolate: 'process', afterDeath: true };
const LIVES_ON = { on: 'reload', terminate: false };

for (const [title, need, options, message] of [
  ['a number', {}, { needs: 1 }, /`needs` is 1\. Pass a handler's name/],
  ['an empty name', {}, { needs: ['write', ''] }, /an array of names/],
  ['a nested array', {}, { needs: [['write']] }, /an array of names/],
  ['an unknown name', {}, { needs: 'upload' }, /"upload" in `needs` is not registered\. Register/],
  ['a misspelt name', {}, { needs: 'wirte' }, /Did you mean "write"/],
  ['its own name', {}, { name: 'commit', needs: 'commit' }, /is not registered/],
  ['the same phase', { phase: 2 }, {}, /is in phase 2.*Set `phase` to 3 or more/],
  ['a later phase', { phase: 7 }, {}, /is in phase 7/],
  ['a need with afterDeath', AFTER_DEATH, {}, /has `afterDeath`/],
  ['a need that does not terminate', LIVES_ON, {}, /has `terminate: false`/],
  ['afterDeath', {}, AFTER_DEATH, /`afterDeath` runs/],
  ['terminate: false', {}, LIVES_ON, /non-terminating/],
]) {
  test(`needs refuses ${title}, and nothing is registered or reserved`, (t) => {
    const shutdown = create(t);
    shutdown.register(handlers, { name: 'write', data: '', ...need });
    const refused = { phase: 2, needs: 'write', reserve: 8000, ...options };
    t.throws(() => shutdown.register(handlers, refused), {
      code: 'ERR_LASTRITES_BAD_OPTION',
      message,
    });
    t.is(shutdown.handlers().length, 1);
    t.notThrows(() => shutdown.register(noop, { phase: 9, reserve: 8000 }));
  });
}

test('handlers() lists needs as an array of its own', (t) => {
  const shutdown = create(t);
  const given = ['a', 'b', 'a'];
  shutdown.register(noop, { name: 'a' });
  shutdown.register(noop, { name: 'b', phase: 2, needs: 'a' });
  shutdown.register(noop, { phase: 3, needs: given });
  shutdown.register(noop, { phase: 3, needs: [] });
  given.pop();
  shutdown.handlers()[1].needs.pop();
  t.deepEqual(
    shutdown.handlers().map(({ needs }) => needs),
    [undefined, ['a'], ['a', 'b'], []],
  );
  t.false('needs' in shutdown.handlers()[0]);
});

test('a default name stands for the handler that handlers() lists under it', async (t) => {
  const shutdown = create(t);
  shutdown.register(function flush() {});
  shutdown.register(function flush() {
    throw new Error('disk full');
  });
  shutdown.register(function flush() {}, { phase: 2, needs: 'flush' });
  shutdown.register(function flush() {}, { phase: 2, needs: 'flush#2' });
  t.deepEqual(listRows(await shutdown.run()), [
    'flush ok',
    'flush#2 failed',
    'flush#3 ok',
    'flush#4 skipped ERR_LASTRITES_UNMET_NEED',
  ]);
});

test('a handler that takes the name of an unregistered need does not take its place', async (t) => {
  const shutdown = create(t);
  const unregister = shutdown.register(noop, { name: 'write' });
  shutdown.register(noop, { name: 'old', phase: 2, needs: 'write' });
  unregister();
  shutdown.register(noop, { name: 'write' });
  shutdown.register(noop, { name: 'new', phase: 2, needs: 'write' });
  const report = await shutdown.run();
  t.deepEqual([report.exitCode, ...listRows(report)], [0, 'write ok', 'old skipped', 'new ok']);
});

test('a need that is unregistered during the run counts if it had begun', async (t) => {
  const shutdown = create(t);
  const undo = [
    shutdown.register(() => undo.forEach((unregister) => unregister()), { name: 'begun' }),
    shutdown.register(noop, { name: 'waiting', phase: 2 }),
  ];
  shutdown.register(noop, { name: 'a', phase: 3, needs: 'begun' });
  shutdown.register(noop, { name: 'b', phase: 3, needs: 'waiting' });
  t.deepEqual(listRows(await shutdown.run()), ['begun ok', 'a ok', 'b skipped']);
});
