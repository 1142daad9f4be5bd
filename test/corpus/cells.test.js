import test from '../helpers/test.js';
import { ENDINGS, listCells, nameCell, PLACES, sliceCells, STDOUTS } from './cells.js';
import { ENTRIES } from './entries.js';

const cells = listCells(ENTRIES);
const collect = (some, pick) => new Set(some.map(pick));

test('every place, ending and stdout meets every other', (t) => {
  t.is(collect(cells, (cell) => cell.place + cell.ending).size, PLACES.length * ENDINGS.length);
  t.is(collect(cells, (cell) => cell.place + cell.stdout).size, PLACES.length * STDOUTS.length);
  t.is(collect(cells, (cell) => cell.ending + cell.stdout).size, ENDINGS.length * STDOUTS.length);
});

test('an entry meets a signal in each of its places, and each of its endings', (t) => {
  for (const entry of ENTRIES) {
    const own = listCells([entry]);
    const signalled = own.filter(({ ending }) => ending === 'signal');
    t.deepEqual(
      collect(signalled, ({ place }) => place),
      new Set(entry.places ?? PLACES),
    );
    t.deepEqual(
      collect(own, ({ ending }) => ending),
      new Set(entry.endings ?? ENDINGS),
    );
    if (own.length >= STDOUTS.length)
      t.is(collect(own, ({ stdout }) => stdout).size, STDOUTS.length);
  }
});

test('an entry that prints meets each stdout in each place', (t) => {
  const own = listCells([{ name: 'prints', prints: true, endings: ['signal'] }]);
  t.is(collect(own, nameCell).size, PLACES.length * STDOUTS.length);
});

test('no two cells have the same name', (t) => {
  t.is(collect(cells, nameCell).size, cells.length);
});

test("adding an entry changes no other's cells", (t) => {
  t.deepEqual(listCells([{ name: 'new' }, ...ENTRIES]).slice(-cells.length), cells);
});

test('a slice depends on its seed alone', (t) => {
  const slice = (some, seed) => sliceCells(some, seed, 20).map(nameCell).toSorted();
  t.is(slice(cells, '1').length, 20);
  t.deepEqual(slice(cells, '1'), slice(cells.toReversed(), '1'));
  t.notDeepEqual(slice(cells, '1'), slice(cells, '2'));
});
