// `needs` in a real process, whichever thread finishes the run.
import { readLines, runScript } from '../helpers/app.js';
import test from '../helpers/test.js';

async function commitOrNot({ createShutdown, handlers, block, args: { ending } }) {
  const shutdown = createShutdown({ timeout: 20_000, triggers: ['SIGTERM', 'exit'] });
  const write = (name, items) =>
    shutdown.register(handlers, { name, export: 'actOnPart', reserve: 12_000, parts: () => items });
  const commit = (name, needs) =>
    shutdown.register(handlers, {
      name,
      needs,
      export: 'append',
      data: name,
      phase: 3,
      reserve: 7000,
    });
  write('good', ['a', 'b']);
  write('bad', ['a', 'throw']);
  const unregister = write('replaced', ['a']);
  for (const name of ['good', 'bad', 'replaced']) commit(`commit-${name}`, name);
  unregister();
  write('replaced', ['a']);
  if (ending === 'process.exit() between the two')
    shutdown.register(() => process.exit(0), { phase: 2 });
  await shutdown.ready();
  setInterval(() => {}, 1e6);
  if (ending === 'process.exit()') process.exit(0);
  process.kill(process.pid);
  if (ending === 'a rescue') block();
}

for (const [ending, exitCode] of [
  ['a signal', 1],
  ['process.exit()', 1],
  ['process.exit() between the two', 1],
  ['a rescue', 124],
]) {
  test(`${ending}: only the handler whose need succeeded runs`, async (t) => {
    const result = await runScript(t, commitOrNot, { args: { ending } });
    t.deepEqual(
      readLines(result).filter((line) => line.startsWith('commit')),
      ['commit-good'],
    );
    t.is(result.rows['commit-bad'].error.code, 'ERR_LASTRITES_UNMET_NEED');
    t.like(result.rows['commit-replaced'], { status: 'skipped', error: undefined });
    t.regex(result.stderr, /skipped +commit-bad +phase 3 +it needs "bad", which failed\n/);
    t.is(result.report.exitCode, exitCode);
  });
}
