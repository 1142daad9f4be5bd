// No thread can be stopped inside execFileSync. A child process can, with all that it started.
import { createShutdown } from 'lastrites';

const shutdown = createShutdown();
shutdown.register(new URL('./handlers/slow-backup.js', import.meta.url), {
  isolate: 'process',
  timeout: 500,
});
shutdown.register(() => console.log('the next phase still runs'), { name: 'goodbye', phase: 2 });

await shutdown.ready();
setInterval(() => {}, 1000);
console.log('ready; press Ctrl+C');
