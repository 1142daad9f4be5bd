// npm run test:quick: the in-process tests, and one real process for each guarantee.
import { runAva } from './helpers/run-ava.js';

const IN_PROCESS = [
  'run',
  'plan',
  'exit/lifecycle.test.js',
  'exit/resumption.test.js',
  'report/text.test.js',
  'watchdog/heartbeat.test.js',
];

/** By file, patterns for the titles. CONTRIBUTING.md says which holds what. */
const GUARANTEES = {
  'instance/faults': ['a handler that spins*: a flush of one second*', '*FIFO: the flush*'],
  'watchdog/rescue': ['*all of its reserve*from the start*', 'no handler runs twice*255 ms*'],
  'watchdog/takeover': ['a main thread that comes back*', 'retries go on*'],
  'watchdog/needs': ['process.exit() between*'],
  'executors/threads': ['spinning handlers do not starve*', 'thread: lines logged before*'],
  'executors/every-path': ['thread, process.exit() during*', 'process, a main thread that spins*'],
  'waiting/after-app': ['*ended by an empty event loop', 'if the application spins*'],
  'watchdog/signals': ['thread: a main thread that spins*', 'a second Ctrl+C ends*'],
  'executors/processes': ['a spinning child and its subprocess*'],
  'executors/after-death': ['*runs after SIGKILL*'],
  'runtime/output': ['thread: a megabyte*', 'thread: a closed pipe*'],
  'exit/inside-exit': ["thread: a neighbour's*while the module runs*"],
  'exit/neighbours': ['with a second copy*', '*attached (fault: none)', 'a pause at a breakpoint*'],
  'usage/examples': ["the README's example saves*"],
};

const runs = [
  IN_PROCESS.map((name) => `test/${name}`),
  // One file at a time, so that ava fails if none of a file's patterns matches any more.
  ...Object.entries(GUARANTEES).map(([file, titles]) => [
    `test/${file}.test.js`,
    ...titles.map((title) => `--match=${title}`),
  ]),
];
for (const args of runs) runAva(args);
