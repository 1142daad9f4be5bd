// An idle service under one library. Its argument is `{ library, steps, timeout, options }`.
import { LIBRARIES } from './libraries.js';

const { library, steps, timeout = 9000, options } = JSON.parse(process.argv[2]);
await LIBRARIES[library](steps, timeout, options);
setInterval(() => {}, 1e9);
console.log('ready');
