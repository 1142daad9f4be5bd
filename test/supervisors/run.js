// npm run test:supervisors [-- text ...]
// The manual's recipes under real supervisors, on the Node that runs this. With arguments, it runs
// only the cases that have one of them in their name, as in `-- systemd 'small pod'`.
import assert from 'node:assert/strict';
import { test } from 'node:test';
import { createFolder } from '../helpers/app.js';
import { CASES } from './cases.js';
import { runInGuest } from './guest.js';
import { stage } from './stage.js';

const filters = process.argv.slice(2);
for (const filter of filters) {
  if (CASES.some(({ name }) => name.includes(filter))) continue;
  console.error(`No case has "${filter}" in its name. These are the cases:`);
  for (const { name } of CASES) console.error(`  ${name}`);
  process.exit(2);
}
const cases = CASES.filter(
  ({ name }) => filters.length === 0 || filters.some((filter) => name.includes(filter)),
);

const context = { teardown: (remove) => process.on('exit', remove) };
const results = new Map();
const log = await runInGuest(stage(context, cases), createFolder(context), (line) => {
  console.log(line);
  if (!line.startsWith('{')) return;
  const result = JSON.parse(line);
  results.set(result.name, result);
});

for (const { name, expected } of cases) {
  void test(name, () => {
    const result = results.get(name);
    assert.ok(result, `The case did not run. The guest's console:\n${log.slice(-6000)}`);
    assert.ifError(result.error);
    assert.deepEqual(result, { ...result, ...expected });
  });
}
