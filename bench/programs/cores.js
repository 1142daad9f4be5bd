// An idle service with `parts`, on a host that Node says has the given number of cores.
import os from 'node:os';
import { createShutdown } from '../../dist/index.js';

os.availableParallelism = () => Number(process.argv[2]);
const shutdown = createShutdown();
shutdown.register(new URL('./work.js', import.meta.url), { export: 'nothing', parts: () => [1] });
await shutdown.ready();
setInterval(() => {}, 1e9);
console.log('ready');
