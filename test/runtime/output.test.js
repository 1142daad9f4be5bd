import { existsSync } from 'node:fs';
import { join } from 'node:path';
import { runScript, startService } from '../helpers/app.js';
import test, { timed } from '../helpers/test.js';

async function writeThenFlush({
  createShutdown,
  handlers,
  faults,
  block,
  args: { where, timeout },
}) {
  const isolate = where === 'process' ? where : 'thread';
  const reserve = where === 'rescue' ? 700 : 0;
  const shutdown = createShutdown({ timeout, reporter: 'text' });
  if (where === 'exit') process.on('SIGTERM', () => process.exit());
  if (where === 'main') shutdown.register((await import(handlers)).writeMegabyte);
  else if (where === 'rescue') shutdown.register(() => block());
  else shutdown.register(handlers, { export: 'writeMegabyte', isolate });
  if (where === 'rescue') shutdown.register(handlers, { export: 'writeMegabyte', phase: 2 });
  shutdown.register(faults, { export: 'flush', phase: 2, reserve, data: 'saved' });
  return shutdown;
}

for (const where of ['main', 'thread', 'process', 'exit']) {
  test(`${where}: a megabyte written to a slow pipe arrives whole`, async (t) => {
    const app = await startService(t, writeThenFlush, { args: { where } });
    app.child.stdout.on('data', () => {
      app.child.stdout.pause();
      setTimeout(() => app.child.stdout.resume(), 40);
    });
    const { stdout, code } = await app.kill();
    t.deepEqual([stdout.length, code], ['ready\n'.length + 2 ** 20, 0]);
  });
}

for (const where of ['main', 'thread', 'process', 'exit', 'rescue']) {
  for (const [reader, action] of [
    ['closed pipe', 'destroy'],
    ['stalled reader', 'pause'],
  ]) {
    timed(`${where}: a ${reader} neither stops the cleanup nor breaks the deadline`, async (t) => {
      const app = await startService(t, writeThenFlush, { args: { where, timeout: 1500 } });
      for (const stream of [app.child.stdout, app.child.stderr]) stream[action]();
      void app.kill();
      const { code, signal, ms } = await app.exited;
      t.is(code ?? signal, where === 'rescue' ? 124 : 0);
      t.true(existsSync(join(app.cwd, 'flushed')));
      t.true(ms < 2000, `gone after ${ms} ms`);
    });
  }
}

test("a thread's stdout still works after a pipeline has ended it", async (t) => {
  const files = {
    'h.js': `import { pipeline } from 'node:stream/promises';
      export default async () => { await pipeline(['a\\n'], process.stdout); console.log('b') }`,
  };
  const register = ({ createShutdown }) => void createShutdown().register('./h.js');
  t.like(await runScript(t, register, { files }), { code: 0, lines: ['a', 'b'] });
});
