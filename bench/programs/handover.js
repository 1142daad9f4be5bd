// Hands 500,000 objects to a module, after SIGTERM or inside the process.exit() of a listener for it.
// Its figure is the CPU time of all threads, from the signal to the end of the run.
import { writeSync } from 'node:fs';
import { createShutdown } from '../../dist/index.js';

const rows = Array.from({ length: 500_000 }, (_, id) => ({
  id,
  type: 'click',
  user: `user-${id % 9973}`,
  value: Math.sin(id),
}));
let since;

const shutdown = createShutdown({ timeout: 60_000 });
shutdown.register(new URL('./work.js', import.meta.url), { export: 'nothing', data: () => rows });
shutdown.on('start', () => (since = process.cpuUsage()));
shutdown.on('end', ({ status }) => {
  const { user, system } = process.cpuUsage(since);
  if (status === 'ok') writeSync(1, `figure ${(user + system) / 1000}\n`);
});
if (process.argv[2] === 'exit') process.on('SIGTERM', () => process.exit());
await shutdown.ready();
globalThis.gc();
setInterval(() => {}, 1e9);
console.log('ready');
