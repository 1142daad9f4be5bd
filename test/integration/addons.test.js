import test from 'ava';
import { shutDown, statuses } from '../helpers/app.js';

const MODULE = `import Database from 'better-sqlite3';
  export function loop() {
    const database = new Database(':memory:');
    for (;;) try { database.exec('select * from missing'); } catch {}
  }
  export const hang = () => new Promise(() => new Database(':memory:'));`;

function timeOutThenFlush({ createShutdown, handlers, block, args: { name, isRescued } }) {
  const shutdown = createShutdown({ timeout: 2000 });
  if (isRescued) shutdown.register(() => block(), { name: 'hog', phase: 0 });
  shutdown.register('./sqlite.js', { export: name, timeout: 150, reserve: 400 });
  shutdown.register(handlers, { phase: 2, export: 'appendLater', data: { ms: 200 }, reserve: 600 });
  return shutdown;
}

for (const [title, args, runs] of [
  ['loops over failing statements', { name: 'loop' }, 20],
  ['does so in a rescue', { name: 'loop', isRescued: true }, 5],
  ['never settles', { name: 'hang' }, 2],
]) {
  test(`the timeout of a module that has better-sqlite3 and ${title} aborts nothing`, async (t) => {
    for (let run = 0; run < runs; run++) {
      const result = await shutDown(t, timeOutThenFlush, { args, files: { 'sqlite.js': MODULE } });
      t.is(result.code, 124, result.stderr);
      t.like(statuses(result), { sqlite: 'timeout', handlers: 'ok' });
    }
  });
}
