// npm test [-- folder ...]: most tests side by side, and then the `timed` ones with cores to spare.
import { readdirSync, readFileSync } from 'node:fs';
import { availableParallelism } from 'node:os';
import { runAva } from './helpers/run-ava.js';

/** A test waits for about a third of its time. */
const TESTS_PER_CORE = 1.5;
/** One for a thread that spins, and one for the rescue beside it. */
const CORES_PER_TIMED_TEST = 2;

const given = process.argv.slice(2);
const files = (given.length > 0 ? given : readdirSync('test'))
  .filter((folder) => folder !== 'integration' && !folder.includes('.'))
  .flatMap((folder) => readdirSync(`test/${folder}`).map((name) => `test/${folder}/${name}`))
  .filter((file) => file.endsWith('.test.js'));
// Loading a file takes a second, so the second pass leaves out those that have nothing for it.
const timed = files.filter((file) => readFileSync(file, 'utf8').includes('timed } from'));
const cores = availableParallelism();

runPass(files, '!*[timed]', cores * TESTS_PER_CORE);
if (timed.length > 0) runPass(timed, '*[timed]', cores / CORES_PER_TIMED_TEST);

function runPass(names, titles, atOnce) {
  const flags = [`--match=${titles}`, `--concurrency=${Math.max(1, Math.floor(atOnce))}`];
  runAva([...flags, ...names]);
}
