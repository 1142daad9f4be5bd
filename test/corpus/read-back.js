// Counts what a program delivered, as named numbers of which more is always better.
import { existsSync, readdirSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { constants, gunzipSync } from 'node:zlib';

/** Every entry has the common numbers and its marks. Its `readBack` adds others. Zeros are left out. */
export function readBack(entry, { cwd, stdout, stderr, received }) {
  const exists = (name) => existsSync(join(cwd, name));
  const read = (name) => (exists(name) ? readFileSync(join(cwd, name)) : Buffer.alloc(0));
  const list = (name) => (exists(name) ? readdirSync(join(cwd, name)) : []);
  const unzipped = gunzipSync(read('out.gz'), { finishFlush: constants.Z_SYNC_FLUSH });
  const marks = String(read('marks')).split('\n').filter(Boolean);
  const numbers = {
    lines: countLines(read('out')) + countLines(unzipped),
    printed: countLines(stdout),
    sent: countLines(received),
    ...Object.fromEntries(marks.map((name) => [name, 1])),
    ...entry.readBack?.({ exists, read, list, countLines, stdout, stderr, received }),
  };
  return Object.fromEntries(
    Object.entries(numbers)
      .map(([name, value]) => [name, Number(value)])
      .filter(([, value]) => value > 0),
  );
}

/** The different lines of kit.js that are whole. */
function countLines(content) {
  return new Set(String(content).match(/line \w+ \.{80} end/g)).size;
}
