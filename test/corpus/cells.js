// A cell is one entry in one place, with one ending and one kind of stdout.
import { createHash } from 'node:crypto';

export const ON_MAIN = ['promise', 'no-promise', 'listener'];
export const MODULES = ['thread', 'child'];
export const PLACES = [...ON_MAIN, ...MODULES];
/** For work that ends in a callback, which a function with a promise would have awaited. */
export const UNAWAITED = PLACES.filter((place) => place !== 'promise');
export const ENDINGS = ['signal', 'exit', 'rescue'];
export const STDOUTS = ['file', 'slow', 'closed'];

/**
 * Each entry meets each of its places under a signal, each other ending in one place, and each kind
 * of stdout. An entry that `prints` meets each kind of stdout in each place. The other pairs are
 * spread over the entries by their names, so that adding an entry changes no other's cells.
 */
export function listCells(entries) {
  return entries.flatMap((entry) => {
    const { name, places = PLACES, endings = ENDINGS, prints = false } = entry;
    const pairs = endings.flatMap((ending) => {
      if (ending === 'signal') return places.map((place) => ({ place, ending }));
      // The main thread and a module meet these endings in very different ways.
      const sides = ending === 'exit' ? [ON_MAIN, MODULES] : [PLACES];
      return sides
        .map((side) => side.filter((place) => places.includes(place)))
        .filter((side) => side.length > 0)
        .map((side) => ({ place: side[hash(name, ending) % side.length], ending }));
    });
    return pairs.flatMap(({ place, ending }, index) => {
      const inTurn = STDOUTS[(hash(name) + index) % STDOUTS.length];
      const stdouts = prints && ending === 'signal' ? STDOUTS : [inTurn];
      return stdouts.map((stdout) => ({ entry, place, ending, stdout }));
    });
  });
}

export function nameCell({ entry, place, ending, stdout }) {
  return `${entry.name} [${place}, ${ending}, ${stdout}]`;
}

/** The same seed gives the same cells, in their order. */
export function sliceCells(cells, seed, count) {
  const rank = (cell) => hash(seed, nameCell(cell));
  const chosen = new Set(cells.toSorted((a, b) => rank(a) - rank(b)).slice(0, count));
  return cells.filter((cell) => chosen.has(cell));
}

function hash(...parts) {
  return createHash('sha256').update(parts.join('\n')).digest().readUInt32BE();
}
