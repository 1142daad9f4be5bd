// A service with events in memory, which it saves to gzip files in one of several ways. It prints
// the longest stall of its event loop as `figure`, and its peak memory over idle as `heap`.
import { readFileSync, writeFileSync, writeSync } from 'node:fs';
import { writeFile } from 'node:fs/promises';
import { promisify } from 'node:util';
import { runInThisContext } from 'node:vm';
import { gzip } from 'node:zlib';
import { digest, save } from './work.js';

const SLICE = 10_000;
const [way, size] = process.argv.slice(2);
const events = Array.from({ length: Number(size) }, (_, id) => ({
  id,
  type: 'click',
  user: `user-${id % 9973}`,
  value: Math.sin(id),
}));

function* slice(make) {
  for (let from = 0; from < events.length; from += SLICE) yield make(from, from + SLICE);
}
const asObjects = (from, to) => events.slice(from, to);
const asText = (from, to) => JSON.stringify(events.slice(from, to));
const asRange = (from, to) => ({ from, to });

/** The `parts` of the README's example, as it is written there. */
function readExample() {
  const readme = readFileSync(new URL('../../README.md', import.meta.url), 'utf8');
  return runInThisContext(
    `(events) => ({ ${/^ {2}\*parts\(\) \{.*?^ {2}\},/ms.exec(readme)[0]} })`,
  )(events);
}

async function onMainThread(flush) {
  (await import('close-with-grace')).default({ delay: 60_000, logger: false }, async () => flush());
}

async function onThreads(options) {
  const shutdown = (await import('../../dist/index.js')).createShutdown({ timeout: 60_000 });
  shutdown.register(new URL('./work.js', import.meta.url), { export: 'save', ...options });
  await shutdown.ready();
}

const saveAsync = async (text, part) => writeFile(`events-${part}.gz`, await promisify(gzip)(text));

await {
  gzipSync: () => onMainThread(() => save({ data: events })),
  asyncZlib: () => onMainThread(() => Promise.all(Array.from(slice(asText), saveAsync))),
  mainDigest: () =>
    onMainThread(() => Array.from(slice(asRange), (data, part) => digest({ data, part }))),
  data: () => onThreads({ data: () => events }),
  objects: () => onThreads({ parts: () => slice(asObjects) }),
  text: () => onThreads({ parts: () => slice(asText) }),
  readme: () => onThreads(readExample()),
  digest: () => onThreads({ export: 'digest', parts: () => slice(asRange) }),
}[way]();

const readMemory = (field) =>
  Number(new RegExp(`${field}:\\s+(\\d+)`).exec(readFileSync('/proc/self/status', 'utf8'))[1]) /
  1024;
let idle = 0;
let turnedAt = 0;
let stall = 0;
function noteTurn() {
  stall = Math.max(stall, performance.now() - turnedAt);
  turnedAt = performance.now();
}

process.prependListener('SIGTERM', () => {
  idle = readMemory('VmRSS');
  // This resets the kernel's record of the peak.
  writeFileSync('/proc/self/clear_refs', '5');
  turnedAt = performance.now();
  setInterval(noteTurn, 10).unref();
});
process.on('exit', () => {
  noteTurn();
  writeSync(1, `figure ${stall}\nheap ${readMemory('VmHWM') - idle}\n`);
});
globalThis.gc();
setInterval(() => {}, 1e9);
console.log('ready');
