// A service with 160 MB of log lines in one buffer, which it saves as gzip files of 1 MB each.
import { save } from './work.js';

const SLICE = 1e6;
const lines = Array.from({ length: 100_000 }, (_, id) =>
  JSON.stringify({ id, value: Math.sin(id) }),
);
const log = Buffer.alloc(160 * SLICE, lines.join('\n'));

function* slices() {
  for (let from = 0; from < log.length; from += SLICE) yield log.subarray(from, from + SLICE);
}

if (process.argv[2] === 'main') {
  const flush = async () => Array.from(slices(), (data, part) => save({ data, part }));
  (await import('close-with-grace')).default({ delay: 60_000, logger: false }, flush);
} else {
  const shutdown = (await import('../../dist/index.js')).createShutdown({ timeout: 60_000 });
  shutdown.register(new URL('./work.js', import.meta.url), { export: 'save', parts: slices });
  await shutdown.ready();
}
setInterval(() => {}, 1e9);
console.log('ready');
