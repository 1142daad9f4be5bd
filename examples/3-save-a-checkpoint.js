// There is more work than time. The handler watches the clock and saves how far it got.
import { createShutdown } from 'lastrites';

const shutdown = createShutdown();
shutdown.register(new URL('./handlers/count-primes.js', import.meta.url), { timeout: 1000 });

await shutdown.ready();
setInterval(() => {}, 1000);
console.log('ready; press Ctrl+C');
