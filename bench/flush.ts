// Saving many events to gzip files: on the main thread under close-with-grace, and on our threads.
import { readdirSync, readFileSync, rmSync } from 'node:fs';
import { gunzipSync } from 'node:zlib';
import { judge, judgeRatio, noteNoise, printTable } from './tables.js';
import { interleave, program } from './trials.js';

const COUNT = 500_000;
const WAYS = {
  gzipSync: 'close-with-grace, one `gzipSync`',
  asyncZlib: 'close-with-grace, slices through async zlib',
  data: 'lastrites, `data: () => events`',
  objects: 'lastrites, `parts` as objects',
  text: 'lastrites, `parts` as JSON text',
  mainDigest: 'a checksum in JavaScript, close-with-grace',
  digest: 'the same, lastrites `parts`',
  readme: "the README's flush",
  tenfold: 'the same, 5,000,000 objects',
};
type Way = keyof typeof WAYS;

export async function measureFlushes(rounds: number): Promise<void> {
  const sizeOf = (way: string): number => (way === 'tenfold' ? 10 * COUNT : COUNT);
  const commands = Object.keys(WAYS).map((way) => [
    way,
    program('flush.js', way === 'tenfold' ? 'readme' : way, sizeOf(way)),
  ]);
  const all = await interleave(
    rounds,
    {
      ...(Object.fromEntries(commands) as Record<Way, string[]>),
      again: program('flush.js', 'gzipSync', COUNT),
    },
    (way) => readBack(way, sizeOf(way)),
  );
  printTable(
    ['500,000 objects', 'SIGTERM to exit', 'longest stall', 'peak memory over idle'],
    (Object.keys(WAYS) as Way[]).map((way) => {
      const { latency, figure, memory } = all[way];
      return [
        WAYS[way],
        `${latency.toFixed(0)} ms`,
        `${figure.toFixed(0)} ms`,
        `${memory.toFixed(0)} MB`,
      ];
    }),
  );
  const { gzipSync, asyncZlib, objects, text, digest, readme, tenfold } = all;
  noteNoise('one `gzipSync`', gzipSync.latency, all.again.latency);
  judgeRatio('parts as objects / one `gzipSync`', objects.latency, gzipSync.latency, 0.9);
  judgeRatio('parts as JSON text / one `gzipSync`', text.latency, gzipSync.latency, 0.6);
  judgeRatio('parts as JSON text / slices through async zlib', text.latency, asyncZlib.latency, 1);
  judge(
    'longest stall during those',
    Math.max(text.figure, objects.figure, digest.figure),
    50,
    'ms',
  );
  judgeRatio(
    'peak memory, the greater of the parts / one `gzipSync`',
    Math.max(text.memory, objects.memory),
    gzipSync.memory,
    1,
    'MB',
  );
  judgeRatio(
    "the README's flush, 5,000,000 / 500,000 objects",
    tenfold.latency,
    readme.latency,
    11,
  );

  const bytes = await interleave(
    rounds,
    { main: program('bytes.js', 'main'), parts: program('bytes.js', 'parts') },
    (way) => readBack(way, 160e6, ({ length }) => length),
  );
  judgeRatio(
    '160 MB as slices of one buffer / the main thread',
    bytes.parts.latency,
    bytes.main.latency,
    0.6,
  );
}

function countEvents(file: Buffer): number {
  return (JSON.parse(file.toString()) as unknown[]).length;
}

function readBack(way: string, expected: number, measure = countEvents): void {
  let count = 0;
  for (const file of readdirSync('.').filter((name) => name.endsWith('.gz'))) {
    count += measure(gunzipSync(readFileSync(file)));
    rmSync(file);
  }
  if (count !== expected) throw new Error(`${way} saved ${count} of ${expected}.`);
}
