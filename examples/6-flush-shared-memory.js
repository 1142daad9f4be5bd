// Inside a native call the main thread can hand nothing over. State in shared memory needs no
// hand-over, so the watchdog flushes it, up to the last write, before it kills the process.
import { pbkdf2Sync } from 'node:crypto';
import { createShutdown } from 'lastrites';

const counters = new Int32Array(new SharedArrayBuffer(8));
Atomics.add(counters, 0, 41);

const shutdown = createShutdown({ timeout: 2000 });
shutdown.register(function backup() {
  Atomics.add(counters, 1, 1);
  pbkdf2Sync('password', 'salt', 2 ** 31 - 1, 64, 'sha512'); // Takes many minutes.
});
shutdown.register(new URL('./handlers/save-counters.js', import.meta.url), {
  phase: 2,
  reserve: 500,
  data: counters, // A value, not a function.
});

await shutdown.ready();
setInterval(() => {}, 1000);
console.log('ready; press Ctrl+C to write counters.json');
