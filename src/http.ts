export { drain, type DrainOptions } from './http/drain.js';
