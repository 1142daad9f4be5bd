// npm run corpus: everyday programs on today's build, on earlier releases and on plain Node.
// CONTRIBUTING.md has the rules and the options.
import { existsSync } from 'node:fs';
import { availableParallelism } from 'node:os';
import { parseArgs } from 'node:util';
import { HEAVY, NODE_MAJOR } from '../helpers/app.js';
import { hasHistory } from '../helpers/releases.js';
import { ACCEPTED, findAccepted } from './accepted.js';
import { createCachedPlay } from './cache.js';
import { listCells, nameCell, sliceCells } from './cells.js';
import { ENTRIES } from './entries.js';
import { judge, takeMedian, takeWorst } from './judge.js';
import { play } from './play.js';
import { prepareSubjects } from './subjects.js';

/** About five minutes on two cores. */
const SLICE_SIZE = 200;
/** With this many, a race that both sides lose as often fails a cell once in 5,000 times at most. */
const MOST_RUNS = 13;
/** A program waits for about half of its time. */
const JOBS_PER_CORE = 2;

const { values: options } = parseArgs({
  options: {
    slice: { type: 'string' },
    cells: { type: 'string', default: String(SLICE_SIZE) },
    only: { type: 'string' },
    subject: { type: 'string' },
    jobs: { type: 'string', default: String(availableParallelism() * JOBS_PER_CORE) },
    cache: { type: 'string' },
    verbose: { type: 'boolean' },
  },
});
const jobs = Number(options.jobs);
const all = listCells(ENTRIES);
const matching = all.filter((cell) => nameCell(cell).includes(options.only ?? ''));
const cells = options.slice ? sliceCells(matching, options.slice, Number(options.cells)) : matching;

if (!Number.isInteger(jobs) || jobs < 1) refuse(`--jobs takes a count, not "${options.jobs}".`);
if (cells.length === 0) refuse(`No cell's name has "${options.only}" in it.`);
if (NODE_MAJOR < 24) refuse(`The corpus needs Node 24 or later, and this is ${process.version}.`);
if (!existsSync(HEAVY)) refuse('The corpus needs `npm ci --prefix test/integration` first.');
if (!hasHistory()) refuse('The corpus builds earlier releases, so it needs a whole clone.');
// The `exit` listeners end the programs, which are in groups of their own, and remove their folders.
process.setMaxListeners(0);
for (const signal of ['SIGINT', 'SIGTERM', 'SIGHUP']) process.on(signal, () => process.exit(130));

const subjects = prepareSubjects(options.subject);
const playOnce = createCachedPlay(options.cache);
const used = new Set();
const queue = [...cells];
let failed = 0;

console.log(`${cells.length} of ${all.length} cells, from ${ENTRIES.length} entries`);
await Promise.all(Array.from({ length: jobs }, work));
if (cells.length === all.length && !options.subject)
  for (const { reason } of ACCEPTED.filter((accepted) => !used.has(accepted)))
    console.log(`accepted, but not seen: ${reason}`);
console.log(`${Math.round(performance.now() / 1000)} s`);
console.log(`${cells.length - failed} passed, ${failed} failed`);
process.exitCode = failed > 0 ? 1 : 0;

async function work() {
  for (let cell; (cell = queue.shift());) {
    const outcome = await compare(cell);
    if (outcome.differences.length > 0) failed++;
    if (outcome.differences.length > 0 || options.verbose) print(cell, outcome);
    const started = cells.length - queue.length;
    if (started % 100 === 0 && queue.length > 0) console.log(`at ${started} of ${cells.length}`);
  }
}

/** Plays the cell once on each subject, and again on both sides for as long as they differ. */
async function compare(cell) {
  const plays = {
    ours: [cell, subjects.ours],
    complete: [{ ...cell, ending: 'signal' }, subjects.plain],
    // With its main thread stuck, plain Node delivers nothing.
    ...(cell.ending !== 'rescue' && { plain: [cell, subjects.plain] }),
  };
  for (const [version, release] of Object.entries(subjects.releases))
    plays[version] = [cell, release];

  const runs = {};
  for (const [name, args] of Object.entries(plays)) runs[name] = [await playOnce(...args)];
  const summarize = (name) =>
    name === 'ours' || name === 'complete' ? takeMedian(runs[name]) : takeWorst(runs[name]);
  for (;;) {
    const results = Object.fromEntries(Object.keys(runs).map((name) => [name, summarize(name)]));
    const differences = listDifferences(cell, results);
    const sides = new Set(differences.flatMap(({ against }) => ['ours', against]));
    const toRepeat = [...sides].filter((name) => runs[name].length < MOST_RUNS);
    if (toRepeat.length === 0) return { results, differences };
    // In turns, and never from the cache, so that both sides meet the same load on the machine.
    // Two at a time, so that there is a middle run.
    for (let round = 0; round < 2; round++)
      for (const name of toRepeat) runs[name].push(await play(...plays[name]));
  }
}

function listDifferences(cell, { ours, ...others }) {
  const differences = judge(ours, others).filter((difference) => {
    const accepted = findAccepted(cell, difference);
    if (accepted) used.add(accepted);
    return !accepted;
  });
  // An entry with a slip in it would deliver nothing anywhere, and so always pass.
  const amounts = [ours, ...Object.values(others)].flatMap((one) => Object.keys(one.delivered));
  if (amounts.length === 0 && cell.stdout !== 'closed')
    differences.push({ rule: 'empty', against: 'complete', detail: 'nothing is delivered at all' });
  return differences;
}

function print(cell, { results, differences }) {
  const lines = [
    ...differences.map(({ rule, against, detail }) => `${rule}, against ${against}: ${detail}`),
    ...Object.entries(results).map(
      ([name, { code, time, delivered }]) =>
        `  ${name.padEnd(8)} ${String(code).padStart(7)} ${String(time).padStart(5)} ms  ${JSON.stringify(delivered)}`,
    ),
    ...results.ours.stderr
      .split('\n', 6)
      .filter(Boolean)
      .map((line) => `  | ${line}`),
  ];
  const verdict = differences.length > 0 ? 'FAIL' : 'ok';
  console.log([`${verdict} ${nameCell(cell)}`, ...lines].join('\n  '));
}

function refuse(message) {
  console.error(message);
  process.exit(2);
}
