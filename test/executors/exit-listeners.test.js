// A module's `exit` listeners, where several modules share the code that adds them.
import { readLines, runScript, shutDown } from '../helpers/app.js';
import test from '../helpers/test.js';

const FILES = {
  // As pino does it: one listener, added with the first buffer.
  'logger.js': `import fs from 'node:fs';
    const all = [];
    const flush = () => all.forEach((lines) => fs.appendFileSync('appended', (lines.join() || 'none') + '\\n'));
    export function open() {
      if (all.length === 0) process.on('exit', flush);
      return all[all.push([]) - 1];
    }`,
  'lazy.js': `import { open } from './logger.js';
    export default ({ data }) => void open().push(data);`,
  'dynamic.js': `export default async ({ data }) => void (await import('./logger.js')).open().push(data);`,
  'eager.js': `import { open } from './logger.js';
    const log = open();
    export default ({ data }) => void log.push(data);`,
  'own.js': `import { open } from './logger.js';
    process.on('exit', () => {});
    export default ({ data }) => void open().push(data);`,
  'broken.js': 'throw new Error("broken")',
};
FILES['eager2.js'] = FILES['eager3.js'] = FILES['eager.js'];

async function logFromEach({
  createShutdown,
  block,
  args: { names, isolate, ending, maxThreads },
}) {
  const shutdown = createShutdown({ timeout: 25_000, triggers: ['SIGTERM', 'exit'], maxThreads });
  for (const [index, data] of names.entries()) {
    const reserve = index < 2 ? 24_000 : undefined;
    const way = data === 'lazy' ? { parts: () => [data] } : { data };
    shutdown.register(`./${data}.js`, { isolate, reserve, ...way });
  }
  await shutdown.ready();
  setInterval(() => {}, 1e6);
  if (ending === 'process.exit()') process.exit();
  process.kill(process.pid);
  if (ending === 'a rescue') block();
}

for (const isolate of ['thread', 'process']) {
  for (const ending of ['a signal', 'process.exit()', 'a rescue']) {
    test(`${isolate}, ${ending}: each module that shares a logger has its line written, and no other's listener runs`, async (t) => {
      const names = ['lazy', 'dynamic', 'own', 'eager', 'eager2'];
      for (const order of [{ names }, { names: names.toReversed(), maxThreads: 1 }]) {
        const args = { ...order, isolate, ending };
        const result = await runScript(t, logFromEach, { args, files: FILES });
        t.deepEqual(readLines(result).toSorted(), names.toSorted());
        t.is(result.code, ending === 'a rescue' ? 124 : 0);
      }
    });
  }
}

test('a module with exit listeners and one without are both loaded ahead of time', async (t) => {
  const result = await shutDown(
    t,
    async ({ createShutdown }) => {
      const os = process.getBuiltinModule('os');
      os.availableParallelism = () => 2;
      const shutdown = createShutdown();
      const names = ['lazy', 'eager'];
      for (const [phase, data] of names.entries())
        shutdown.register(`./${data}.js`, { phase, data });
      await shutdown.ready();
      for (const name of names) process.getBuiltinModule('fs').rmSync(`${name}.js`);
    },
    { files: FILES },
  );
  t.deepEqual([result.code, readLines(result)], [0, ['lazy', 'eager']]);
});

test('ready() tries every module behind those with exit listeners, and keeps two threads for them', async (t) => {
  const { lines } = await runScript(
    t,
    async ({ createShutdown, log }) => {
      process.getBuiltinModule('os').availableParallelism = () => 8;
      const threads = new Set();
      const shutdown = createShutdown({ triggers: [] });
      process.on('worker', (worker) => {
        threads.add(worker);
        const terminate = worker.terminate.bind(worker);
        worker.terminate = () => (threads.delete(worker), terminate());
      });
      for (const [phase, name] of ['eager', 'eager2', 'eager3'].entries())
        shutdown.register(`./${name}.js`, { phase });
      await shutdown.ready();
      log(threads.size);
      shutdown.register('./broken.js', { phase: 9 });
      log(await shutdown.ready().catch(({ code }) => code));
      await shutdown.dispose();
    },
    { files: FILES },
  );
  t.true(lines[0] <= 3, `${lines[0]} threads, with the watchdog`);
  t.is(lines[1], 'ERR_LASTRITES_LOAD_FAILED');
});
