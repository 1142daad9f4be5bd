// Any call of process.dlopen() marks a thread as having an addon. test/integration has a real one.
import { shutDown } from '../helpers/app.js';
import test, { timed } from '../helpers/test.js';

const MODULE = `try { process.dlopen({}, 'missing.node'); } catch {}
  export const hang = () => new Promise(() => process.on('exit', () => console.log('listener')));
  export function spin({ data }) { for (;;) Atomics.add(data, 0, 1); }`;

function timeOut({ createShutdown, sleep, log, args }) {
  const shutdown = createShutdown();
  const data = new Int32Array(new SharedArrayBuffer(4));
  process.on('worker', (worker) => worker.on('exit', (code) => log('thread ended with', code)));
  shutdown.register('./h.js', { export: args, timeout: 200, data });
  const isStill = async () => data[0] === (await sleep(100), data[0]);
  shutdown.register(
    async () => {
      while (!(await isStill()));
      log('still');
    },
    { phase: 2 },
  );
  return shutdown;
}

const run = (t, args) => shutDown(t, timeOut, { args, files: { 'h.js': MODULE } });

test('an idle thread with an addon ends itself, and is not terminated', async (t) => {
  const { lines, code } = await run(t, 'hang');
  // A thread that is terminated ends with 1.
  t.deepEqual([lines.toSorted(), code], [['still', 'thread ended with 0'], 124]);
});

test('a busy thread with an addon is frozen, and is not terminated', async (t) => {
  t.deepEqual((await run(t, 'spin')).lines, ['still']);
});

timed(
  'a thread with an addon that is still loading as the parts end gets to end itself',
  async (t) => {
    const files = {
      'cores.cjs': "require('node:os').availableParallelism = () => 3",
      'h.js': `import fs from 'node:fs';
      try { process.dlopen({}, 'missing.node'); } catch {}
      if (fs.existsSync('ready')) {
        fs.writeFileSync('loading', '');
        for (const end = Date.now() + 250; Date.now() < end; );
      }
      export default async () => {
        while (!fs.existsSync('loading')) await new Promise((resolve) => setTimeout(resolve, 5));
      }`,
    };
    const { code, lines } = await shutDown(
      t,
      async ({ createShutdown, log }) => {
        const shutdown = createShutdown();
        shutdown.register('./h.js', { parts: () => [1, 2, 3] });
        await shutdown.ready();
        process.getBuiltinModule('fs').writeFileSync('ready', '');
        const ended = new Promise((resolve) =>
          process.once('worker', (late) => late.once('exit', resolve)),
        );
        shutdown.register(async () => log('ended with', await ended), { phase: 2 });
      },
      { files, flags: ['-r', './cores.cjs'] },
    );
    t.deepEqual([code, lines], [0, ['ended with 0']]);
  },
);
