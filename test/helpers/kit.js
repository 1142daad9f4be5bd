// What a test's program is given.
export { setTimeout as sleep } from 'node:timers/promises';
export { createShutdown } from 'lastrites';
export { PROC } from './proc.js';

export const handlers = new URL('../fixtures/handlers.js', import.meta.url);
export const faults = new URL('../fixtures/faults.js', import.meta.url);
export const log = (...values) => console.log(values.join(' '));
export const never = () => new Promise(() => {});

export function block(ms = Infinity) {
  for (const end = performance.now() + ms; performance.now() < end;);
}
