// Plays a cell as often as is asked, and remembers the results of the subjects that cannot change.
import { createHash } from 'node:crypto';
import { existsSync, mkdirSync, readFileSync, renameSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { takeMedian } from './judge.js';
import { play } from './play.js';
import { writeProgram } from './program.js';

/** Returns `getResult(cell, subject, runs)`: the median of that many runs, or of more if it has them. */
export function createResults(cacheFolder) {
  if (cacheFolder) mkdirSync(cacheFolder, { recursive: true });
  const known = new Map();

  return async (cell, subject, runs) => {
    const key = createKey(cell, subject);
    const file = cacheFolder && subject.id && join(cacheFolder, `${key}.json`);
    // Cells that are played side by side can ask for the same result, and then take turns.
    const earlier = known.get(key) ?? Promise.resolve(load(file));
    const all = earlier.then(async (results) => {
      while (results.length < runs) {
        results.push(await play(cell, subject));
        if (file) save(file, results);
      }
      return results;
    });
    known.set(key, all);
    return takeMedian(await all);
  };
}

function createKey(cell, subject) {
  const { entry, ending, stdout } = cell;
  const surroundings = [ending, stdout, entry.signal, entry.peer, String(entry.readBack)];
  const text = JSON.stringify([subject.id, process.version, writeProgram(cell), surroundings]);
  return createHash('sha256').update(text).digest('hex');
}

function load(file) {
  return file && existsSync(file) ? JSON.parse(readFileSync(file, 'utf8')) : [];
}

/** By a rename, since several runs can share the folder. */
function save(file, results) {
  writeFileSync(`${file}.${process.pid}`, JSON.stringify(results));
  renameSync(`${file}.${process.pid}`, file);
}
