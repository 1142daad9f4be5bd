// Programs that leave the process in a state from which it might never end.
import { runScript, shutDown, startService } from '../helpers/app.js';
import test from '../helpers/test.js';

test('a function may sleep in Atomics.wait on a main thread that was parked inside one', async (t) => {
  const result = await shutDown(t, ({ createShutdown, handlers, log }) => {
    const cell = new Int32Array(new SharedArrayBuffer(4));
    const nap = () => {
      for (;;) Atomics.wait(cell, 0, 0, 20);
    };
    const shutdown = createShutdown({ timeout: 2500 });
    process.on('SIGTERM', nap);
    shutdown.register(() => log(Atomics.wait(cell, 0, 0, 5), Atomics.wait(cell, 0, 1)));
    shutdown.register(nap);
    shutdown.register(handlers, { phase: 2, reserve: 1000, data: () => 'saved' });
    return shutdown;
  });
  t.like(result, { code: 124, lines: ['timed-out not-equal', 'saved'] });
});

for (const death of ['throw new Error("late")', 'process.exit(3)']) {
  test(`a thread that is still winding down after \`${death}\` is replaced`, async (t) => {
    const module = `import { pbkdf2 } from 'node:crypto';
      import fs from 'node:fs';
      if (!fs.existsSync('died')) setTimeout(() => {
        fs.writeFileSync('died', '');
        pbkdf2('a', 'b', 2 ** 31 - 1, 64, 'sha512', () => {});
        ${death};
      }, 200);
      export default () => console.log('saved');`;
    const app = await startService(
      t,
      ({ createShutdown }) => void createShutdown().register('./h.js'),
      {
        files: { 'h.js': module },
      },
    );
    await app.waitFor('crashed before its turn');
    const result = await app.kill();
    t.like(result, { lines: ['saved'], report: { status: 'ok' } });
    t.true(result.ms < 5000);
  });
}

test('the watchdog still hears a signal whose listener vm has taken off and put back', async (t) => {
  const result = await runScript(t, async ({ createShutdown, handlers, block, sleep }) => {
    const shutdown = createShutdown({ timeout: 1500 });
    shutdown.register(handlers, { reserve: 800, data: () => 'saved' });
    await shutdown.ready();
    process.getBuiltinModule('vm').runInThisContext('1', { breakOnSigint: true });
    await sleep(300);
    block(process.kill(process.pid, 'SIGINT') && Infinity);
  });
  t.like(result, { code: 124, lines: ['saved'] });
});

for (const does of ['throws', 'returns']) {
  test(`a replaced process.exit that ${does} does not keep the process`, async (t) => {
    const result = await shutDown(
      t,
      ({ createShutdown, args }) => {
        process.exit = () => args === 'throws' && JSON.parse('{');
        process.exitCode = 3;
        return createShutdown();
      },
      { args: does },
    );
    t.like(result, { code: 3, stderr: '' });
  });
}
