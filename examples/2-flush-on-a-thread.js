// A module runs on a worker thread, where it can be terminated. State reaches it through `data`.
import { createShutdown } from 'lastrites';

const events = ['started'];
setInterval(() => events.push('tick'), 1000);

const shutdown = createShutdown({ reporter: 'text' });
shutdown.register(new URL('./handlers/save.js', import.meta.url), {
  timeout: 3000,
  data: () => events,
});

await shutdown.ready();
console.log('ready; press Ctrl+C to write events.json.gz');
