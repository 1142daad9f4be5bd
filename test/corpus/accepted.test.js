import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { ROOT } from '../helpers/app.js';
import test from '../helpers/test.js';
import { ACCEPTED } from './accepted.js';
import { ENTRIES } from './entries.js';

test('each accepted difference has a reason, and names entries that exist', (t) => {
  const names = new Set(ENTRIES.map(({ name }) => name));
  t.deepEqual(
    ACCEPTED.filter(({ reason }) => !reason),
    [],
  );
  t.deepEqual(
    ACCEPTED.flatMap(({ entries }) => entries).filter((name) => !names.has(name)),
    [],
  );
});

test('each accepted limit names a heading that the manual has', (t) => {
  const limits = ACCEPTED.filter(({ rules, manual }) => rules.includes('silent') || manual);
  t.deepEqual(
    limits.filter(({ manual }) => !manual || !hasHeading(...manual)),
    [],
  );
});

function hasHeading(page, heading) {
  const lines = readFileSync(join(ROOT, page), 'utf8').split('\n');
  return lines.some((line) => line.match(/^#+ (.*)/)?.[1] === heading);
}
