// An idle service under one library. Its argument is `{ library, steps, timeout, options, before }`,
// where `before` is a fault that holds the main thread as the signal comes. Its figure is the time
// that it took to import the library and set it up.
import { LIBRARIES } from './libraries.js';

const { library, steps, timeout = 9000, options, before } = JSON.parse(process.argv[2]);
const start = performance.now();
await LIBRARIES[library](steps, timeout, options);
console.log(`figure ${performance.now() - start}`);
setInterval(() => {}, 1e9);
console.log('ready');
if (before) (await import(before.module))[before.name](timeout);
