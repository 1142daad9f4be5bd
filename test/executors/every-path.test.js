// Every way to give data, on every path to the end of the process.
import { existsSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { CELLS, listContents } from '../fixtures/payloads.js';
import { runScript } from '../helpers/app.js';
import test from '../helpers/test.js';

const PAYLOADS = new URL('../fixtures/payloads.js', import.meta.url).href;
const NATIVE = 'a main thread in a native call';

async function saveAll({ createShutdown, faults, block, args: { module, isolate, ending } }) {
  const { CELLS: cells, createOptions } = await import(module);
  const { blocksInPbkdf2 } = await import(faults);
  // What needs a main thread that is out of reach waits for it until the deadline.
  const timeout = ending.includes('native') ? 7000 : 25_000;
  const shutdown = createShutdown({
    timeout,
    triggers: ['SIGTERM', 'exit'],
    maxThreads: 2,
  });
  for (const cell of cells)
    shutdown.register(module, {
      name: cell.name,
      isolate,
      reserve: timeout - 500,
      ...createOptions(cell),
    });
  await shutdown.ready();
  setInterval(() => {}, 1e6);
  if (ending === 'process.exit() before the run') process.exit(0);
  let ended = 0;
  if (ending === 'process.exit() during the run')
    shutdown.on('handlerEnd', () => ++ended === 7 && setImmediate(() => process.exit(0)));
  process.kill(process.pid);
  if (ending === 'a main thread that spins') block();
  if (ending.includes('native')) blocksInPbkdf2();
}

for (const isolate of ['thread', 'process']) {
  for (const [ending, exitCode] of [
    ['a signal', 0],
    ['process.exit() before the run', 0],
    ['process.exit() during the run', 0],
    ['a main thread that spins', 124],
    [NATIVE, 124],
  ]) {
    test(`${isolate}, ${ending}: every cell is saved, or is reported as not saved`, async (t) => {
      const args = { module: PAYLOADS, isolate, ending };
      const { cwd, rows, report } = await runScript(t, saveAll, { args });
      t.is(report.exitCode, exitCode);
      for (const cell of CELLS) {
        // Out of reach, only the copies that the watchdog was given at registration are left.
        const isLost = ending === NATIVE && (cell.way !== 'value' || cell.size === 'large');
        t.is(rows[cell.name].status, isLost ? 'skipped' : 'ok', cell.name);
        const bytes = cell.kind === 'Buffer' && isolate === 'process' ? 'Buffer' : 'Uint8Array';
        for (const [index, content] of listContents(cell).entries()) {
          const file = join(cwd, `${cell.name}.${index}`);
          t.is(existsSync(file) && readFileSync(file).equals(content), !isLost, file);
          if (!isLost)
            t.is(readFileSync(`${file}.type`, 'utf8'), cell.kind === 'text' ? 'String' : bytes);
        }
      }
    });
  }
}

const DESCRIBE = `export default ({ data: { batch, rows, ids, values } }) =>
  console.log(batch.length, rows.count, ids.buffer === values.buffer, ids.buffer.byteLength);`;

for (const isolate of ['thread', 'process']) {
  for (const ending of ['a signal', 'process.exit()', 'a rescue']) {
    test(`${isolate}, ${ending}: a getter is read once, an array keeps its names, and views share their span`, async (t) => {
      const { lines } = await runScript(
        t,
        async ({ createShutdown, block, args }) => {
          const shutdown = createShutdown({ timeout: 20_000, triggers: ['SIGTERM', 'exit'] });
          const make = (queue = [1, 2, 3], arena = new ArrayBuffer(1e6)) => ({
            get batch() {
              return queue.splice(0);
            },
            rows: Object.assign([Buffer.from('row')], { count: 1 }),
            ids: new Uint32Array(arena, 800, 100),
            values: new Float64Array(arena, 1200, 100),
          });
          for (const way of [{ data: make() }, { data: () => make() }, { parts: () => [make()] }])
            shutdown.register('./h.js', { isolate: args.isolate, reserve: 19_500, ...way });
          await shutdown.ready();
          setInterval(() => {}, 1e6);
          if (args.ending === 'process.exit()') process.exit();
          process.kill(process.pid);
          if (args.ending === 'a rescue') block();
        },
        { args: { isolate, ending }, files: { 'h.js': DESCRIBE }, env: { FORCE_COLOR: '0' } },
      );
      t.deepEqual(lines, Array(3).fill('3 1 true 1200'));
    });
  }
}
