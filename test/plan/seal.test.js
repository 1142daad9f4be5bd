import { createPacker } from '../../src/plan/payload/payload.ts';
import { seal, unseal } from '../../src/plan/payload/seal.ts';
import { readLines, runScript } from '../helpers/app.js';
import test from '../helpers/test.js';

const ROWS = Array.from({ length: 5000 }, (_, id) => ({ id }));

test('the watchdog is handed a port or bytes, and none of the objects', (t) => {
  for (const [where, field] of [
    ['thread', 'port'],
    ['process', 'encoded'],
  ]) {
    const sealed = seal(createPacker({ where })(ROWS), { where });
    const passed = structuredClone(sealed, { transfer: sealed.transfer });
    t.deepEqual([passed.data, field in passed], [undefined, true]);
    if (where === 'thread') t.deepEqual(unseal(passed), ROWS);
  }
});

for (const isolate of ['thread', 'process']) {
  test(`${isolate}: inside process.exit(), large data that cannot be cloned fails its own handler`, async (t) => {
    const { code, rows } = await runScript(
      t,
      ({ createShutdown, handlers, args }) => {
        const shutdown = createShutdown({ triggers: ['exit'], reporter: false });
        const text = 'x'.repeat(1e6);
        const options = { export: 'measure', isolate: args };
        shutdown.register(handlers, { ...options, name: 'bad', data: () => [text, () => {}] });
        shutdown.register(handlers, { ...options, name: 'good', data: () => text });
        process.exit();
      },
      { args: isolate },
    );
    t.deepEqual([code, rows.bad.error.code, rows.good.status], [1, 'ERR_LASTRITES_BAD_DATA', 'ok']);
  });

  test(`${isolate}: with the main thread out of reach, a retry gets the large value again`, async (t) => {
    const files = {
      'h.js': `import fs from 'node:fs';
        export default ({ data, attempt }) => {
          fs.appendFileSync('appended', data.length + '\\n');
          if (attempt === 1) throw new Error('again');
        }`,
    };
    const result = await runScript(
      t,
      async ({ createShutdown, faults, args }) => {
        const shutdown = createShutdown({ timeout: 6000 });
        shutdown.register((await import(faults)).blocksInPbkdf2);
        const data = Array.from({ length: 5000 }, (_, id) => ({ id }));
        shutdown.register('./h.js', { isolate: args, phase: 2, reserve: 5000, retries: 1, data });
        await shutdown.ready();
        void shutdown.exit();
      },
      { args: isolate, files },
    );
    t.deepEqual(readLines(result), ['5000', '5000']);
  });
}
