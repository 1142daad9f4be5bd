// npm test: the files that judge no time side by side, and then the others with cores to spare.
import { execFile } from 'node:child_process';
import { readdirSync } from 'node:fs';
import { availableParallelism } from 'node:os';

/** A test here passes however slowly its program runs, within seconds. A new file is timed. */
const UNTIMED = [
  /^(cli|harness|plan|report|run|usage)\//,
  /^executors\/(addons|environment|every-path|loading)\./,
  /^exit\/(end-process|followed-work|lifecycle)\./,
  /^runtime\/task-limit\./,
  /^triggers\/(other-listeners|presence|triggers)\./,
  /^watchdog\/heartbeat\./,
];
/** One for a thread that spins, and one for the rescue beside it. */
const CORES_PER_TIMED_TEST = 2;
const FILE_LIMIT_MS = 15 * 60_000;

const files = readdirSync('test')
  .filter((name) => name !== 'integration' && !name.includes('.'))
  .flatMap((folder) => readdirSync(`test/${folder}`).map((name) => `${folder}/${name}`))
  .filter((file) => file.endsWith('.test.js'));
const untimed = files.filter((file) => UNTIMED.some((pattern) => pattern.test(file)));
const timed = files.filter((file) => !untimed.includes(file));
const cores = availableParallelism();
const totals = { passed: 0, failed: 0, skipped: 0 };
const broken = [];

await runSideBySide(untimed, cores);
await runSideBySide(timed, Math.max(1, Math.floor(cores / CORES_PER_TIMED_TEST)));
console.log(`${totals.passed} passed, ${totals.failed} failed, ${totals.skipped} skipped`);
if (broken.length > 0) console.log(`These files failed: ${broken.join(', ')}`);
process.exitCode = Number(broken.length > 0);

/** With `serial`, which keeps the tests of a file apart, one ava runs one file at a time. */
async function runSideBySide(queue, count) {
  const work = async () => {
    for (let file; (file = queue.shift());) await runFile(`test/${file}`);
  };
  await Promise.all(Array.from({ length: count }, work));
}

async function runFile(file) {
  const options = { timeout: FILE_LIMIT_MS, maxBuffer: Infinity };
  const start = Date.now();
  const [error, stdout, stderr] = await new Promise((resolve) =>
    execFile('ava', [file], options, (...results) => resolve(results)),
  );
  console.log(`${file} (${Math.round((Date.now() - start) / 1000)} s)${stdout}${stderr}`);
  for (const [, count, kind] of stdout.matchAll(/(\d+) tests? (passed|failed|skipped)/g))
    totals[kind] += Number(count);
  if (error) broken.push(file);
}
