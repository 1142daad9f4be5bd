// Remembers the results of the subjects that cannot change.
import { createHash } from 'node:crypto';
import { existsSync, mkdirSync, readFileSync, renameSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { play } from './play.js';
import { writeProgram } from './program.js';

/** Returns a `play` that runs a program only once on such a subject. `folder` keeps the results. */
export function createCachedPlay(folder) {
  if (folder) mkdirSync(folder, { recursive: true });
  const known = new Map();

  async function loadOrPlay(key, cell, subject) {
    if (!folder) return play(cell, subject);
    const file = join(folder, `${key}.json`);
    if (existsSync(file)) return JSON.parse(readFileSync(file, 'utf8'));
    const result = await play(cell, subject);
    // By a rename, since several runs can share the folder.
    writeFileSync(`${file}.${process.pid}`, JSON.stringify(result));
    renameSync(`${file}.${process.pid}`, file);
    return result;
  }

  return (cell, subject) => {
    if (subject.id === undefined) return play(cell, subject);
    const key = createKey(cell, subject);
    if (!known.has(key)) known.set(key, loadOrPlay(key, cell, subject));
    return known.get(key);
  };
}

function createKey(cell, subject) {
  const { entry, ending, stdout } = cell;
  const surroundings = [ending, stdout, entry.signal, entry.peer, String(entry.readBack)];
  const text = JSON.stringify([subject.id, process.version, writeProgram(cell), surroundings]);
  return createHash('sha256').update(text).digest('hex');
}
