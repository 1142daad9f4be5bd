// The module opens a connection of its own: the application's client cannot cross to a thread.
// It needs the `redis` package, and a server at REDIS_URL.
import { createShutdown } from 'lastrites';

const { REDIS_URL: url = 'redis://127.0.0.1:6379' } = process.env;
const views = { '/': 1200, '/pricing': 34 };

const shutdown = createShutdown({ reporter: 'text' });
shutdown.register(new URL('./handlers/save-to-redis.js', import.meta.url), {
  timeout: 2000,
  retries: 2,
  data: () => ({ url, key: `views:${process.pid}`, views }),
});

await shutdown.ready();
setInterval(() => {}, 1000);
console.log('ready; press Ctrl+C');
