// What macOS has in common with a Linux whose /proc is hidden.
import { spawnSync } from 'node:child_process';
import { join } from 'node:path';
import { readLines, ROOT, runScript, shutDown, startService } from '../helpers/app.js';
import anywhere from '../helpers/test.js';

const prefix = [join(ROOT, 'test/helpers/without-proc.sh')];
const canHide = spawnSync(prefix[0], ['true'], { timeout: 20_000 }).status === 0;
const test = (title, body) =>
  (canHide ? anywhere : anywhere.skip)(`without /proc (needs unshare), ${title}`, body);

for (const way of ['our exit', 'process.exit()']) {
  test(`a long crypto job does not hold ${way} past the deadline`, async (t) => {
    const { signal, ms, report } = await shutDown(
      t,
      ({ createShutdown, args }) => {
        process.getBuiltinModule('crypto').pbkdf2('a', 'b', 2 ** 31 - 1, 64, 'sha512', () => {});
        const shutdown = createShutdown({ timeout: 1000 });
        if (args === 'process.exit()') process.on('SIGTERM', () => process.exit());
        return shutdown;
      },
      { prefix, args: way },
    );
    t.deepEqual([signal, report.exitCode], ['SIGKILL', 0]);
    t.true(ms < 4000, `gone after ${ms} ms`);
  });
}

test('a healthy shutdown is quick, and keeps its code', async (t) => {
  const { code, lines, ms } = await shutDown(
    t,
    ({ createShutdown, handlers }) => {
      const shutdown = createShutdown({ timeout: 20_000 });
      shutdown.register(handlers, { data: 'saved' });
      process.exitCode = 7;
      return shutdown;
    },
    { prefix },
  );
  t.deepEqual([code, lines], [7, ['saved']]);
  t.true(ms < 3000, `gone after ${ms} ms`);
});

for (const when of ['while idle', 'beside a child', 'in a handler', 'in an exit listener']) {
  test(`a large synchronous write to a pipe succeeds ${when}`, async (t) => {
    const { code, stdout } = await runScript(
      t,
      async ({ createShutdown, handlers, sleep, args }) => {
        const write = () => void process.getBuiltinModule('fs').writeSync(1, 'x'.repeat(5e6));
        const shutdown = createShutdown();
        if (args === 'beside a child')
          shutdown.register(handlers, { export: 'append', data: 'ran', isolate: 'process' });
        await shutdown.ready();
        await sleep(50);
        if (args === 'in a handler') shutdown.register(write);
        else if (args === 'in an exit listener') process.on('exit', write);
        else write();
      },
      { prefix, args: when },
    );
    t.deepEqual([code, stdout.length], [0, 5e6]);
  });
}

test('a closed pipe does not crash a handler that took the stream earlier', async (t) => {
  const app = await startService(
    t,
    ({ createShutdown, sleep }) => {
      const { stdout } = process;
      const shutdown = createShutdown();
      shutdown.register(async () => {
        stdout.write('to nobody\n');
        await sleep(100);
        process.getBuiltinModule('fs').writeFileSync('appended', 'saved');
      });
      return shutdown;
    },
    { prefix },
  );
  app.child.stdout.destroy();
  const result = await app.kill();
  t.deepEqual([result.code, readLines(result)], [0, ['saved']]);
});

test('a slow reader gets all that a handler wrote to the stream', async (t) => {
  const app = await startService(
    t,
    ({ createShutdown }) => {
      createShutdown().register(() => void process.stdout.write('x'.repeat(5e6)));
    },
    { prefix },
  );
  t.is((await app.kill()).stdout.length, 'ready\n'.length + 5e6);
});
