// npm run bench [-- --rounds 31 --only latency,clone,handover,cores,flush,load,drain,requests,scale,idle,faults --chart docs/benchmark.svg]
// Prints the tables of docs/performance.md, and a verdict on each target.
// Memory and wake-ups come from /proc, so it needs Linux.
import { mkdtempSync, rmSync, writeFileSync } from 'node:fs';
import { availableParallelism, cpus, tmpdir } from 'node:os';
import { join, resolve } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { parseArgs } from 'node:util';
import { drawChart, type Bar } from '../src/cli/svg.js';
import { killRunning } from '../src/cli/launch.js';
import { measureRestarts, measureIdleCost } from './drain.js';
import { measureFlushes } from './flush.js';
import { CONTESTANTS, runMatrix } from './matrix.js';
import { judge, judgeRatio, noteNoise, printTable, printTargets, showMs } from './tables.js';
import {
  countWakeUps,
  interleave,
  measure,
  program,
  RIVALS,
  service,
  workload,
  type Medians,
  type Step,
} from './trials.js';

const { values } = parseArgs({
  options: {
    rounds: { type: 'string', default: '31' },
    only: { type: 'string' },
    chart: { type: 'string' },
  },
});
const rounds = Number(values.rounds);
const fewRounds = Math.ceil(rounds / 4) | 1;
const chartFile = values.chart && resolve(values.chart);
const WORK = new URL('programs/work.js', import.meta.url).href;
const step = (name: string, where: string, data?: number): Step[] => [
  { module: WORK, name, where, data },
];

let latencies: Record<string, Medians> = {};

const SECTIONS: Record<string, () => Promise<void>> = {
  async latency() {
    const [fn, module, slow] = [
      step('nothing', 'main'),
      step('nothing', 'thread'),
      step('wait', 'main', 100),
    ];
    const rivals = ['process.exit', ...RIVALS].map((name) => [name, service(name, module)]);
    const { slowOurs, slowTheirs, floorAgain, ...all } = await interleave(rounds, {
      ...(Object.fromEntries(rivals) as Record<
        'close-with-grace' | 'piscina at the signal',
        string[]
      >),
      'the floor, one empty thread': service('floor', fn, { options: { threads: 1 } }),
      'the floor, two empty threads': service('floor', fn, { options: { threads: 2 } }),
      'lastrites, a function': service('lastrites', fn),
      'lastrites, a module': service('lastrites', module),
      'lastrites, a function, warm: false': service('lastrites', fn, { options: { warm: false } }),
      'lastrites, a module, warm: false': service('lastrites', module, {
        options: { warm: false },
      }),
      floorAgain: service('floor', fn, { options: { threads: 1 } }),
      slowOurs: service('lastrites', slow),
      slowTheirs: service('close-with-grace', slow),
    });
    latencies = all;
    printTable(
      ['no-op cleanup', 'SIGTERM to exit', 'idle RSS', 'of that private', 'start-up'],
      Object.entries(all).map(([name, { latency, memory, privateMemory, figure }]) => [
        name,
        showMs(latency),
        `${memory.toFixed(1)} MB`,
        `${privateMemory.toFixed(1)} MB`,
        showMs(figure),
      ]),
    );
    for (const [kind, ours, floor, ratio, megabytes] of [
      ['function', all['lastrites, a function'], all['the floor, one empty thread'], 1.35, 4],
      ['module', all['lastrites, a module'], all['the floor, two empty threads'], 1.6, 8],
    ] as const) {
      judgeRatio(`a no-op ${kind} / the floor`, ours.latency, floor.latency, ratio);
      judge(`idle memory over the floor, a ${kind}`, ours.memory - floor.memory, megabytes, 'MB');
    }
    noteNoise('the floor', all['the floor, one empty thread'].latency, floorAgain.latency);
    judgeRatio('a 100 ms cleanup / close-with-grace', slowOurs.latency, slowTheirs.latency, 1.1);
  },

  async clone() {
    for (const kind of ['Buffers', 'objects']) {
      const { bare, again, ours } = await interleave(2 * fewRounds + 1, {
        bare: program('clone.js', kind, 'bare'),
        again: program('clone.js', kind, 'bare'),
        ours: program('clone.js', kind, 'ours'),
      });
      judgeRatio(`300,000 ${kind} as \`data\` / a bare postMessage`, ours.figure, bare.figure, 1.2);
      noteNoise('that postMessage', bare.figure, again.figure);
    }
  },

  async handover() {
    const { signal, again, exit } = await interleave(2 * fewRounds + 1, {
      signal: program('handover.js', 'signal'),
      again: program('handover.js', 'signal'),
      exit: program('handover.js', 'exit'),
    });
    const title = 'CPU time to hand over 500,000 objects, inside process.exit() / after a signal';
    judgeRatio(title, exit.figure, signal.figure, 1.25);
    noteNoise('that after a signal', signal.figure, again.figure);
  },

  async cores() {
    const { few, many } = await interleave(fewRounds, {
      few: program('cores.js', 2),
      many: program('cores.js', 64),
    });
    const title = 'idle private memory with `parts`, 64 cores / 2';
    judgeRatio(title, many.privateMemory, few.privateMemory, 1.1, 'MB');
  },

  flush: () => measureFlushes(fewRounds),

  async drain() {
    await measureRestarts(fewRounds);
  },

  requests: () => measureIdleCost(fewRounds),

  async load() {
    for (const lines of [1_000_000, 300_000]) {
      const { threads, main } = await interleave(fewRounds, {
        threads: workload('gzip', 'threads', lines),
        main: workload('gzip', 'main', lines),
      });
      const title = `four gzip shards of ${lines.toLocaleString('en-US')} events, threads / main thread`;
      judgeRatio(title, threads.latency, main.latency, 0.62);
    }
    const { beside, alone } = await interleave(rounds, {
      beside: workload('awaits', 'listener'),
      alone: workload('awaits', 'none'),
    });
    judgeRatio(
      '300,000 awaits beside a finished async listener / none',
      beside.figure,
      alone.figure,
      1.2,
    );
    const { move, copy, spin, idle } = await interleave(fewRounds, {
      move: workload('handover', 'move'),
      copy: workload('handover', 'copy'),
      spin: workload('loop', 'spin'),
      idle: workload('loop', 'idle'),
    });
    judgeRatio('main thread held by 256 MB, moved / copied', move.figure, copy.figure, 0.02);
    judge(
      "main-loop p99 while a module spins, over an idle loop's",
      spin.figure - idle.figure,
      5,
      'ms',
    );
  },

  async scale() {
    for (const [kind, count] of [
      ['functions', 1000],
      ['modules', 100],
    ] as const) {
      const { one, some, many } = await interleave(fewRounds, {
        one: workload(kind, 2),
        some: workload(kind, count),
        many: workload(kind, count * 10),
      });
      const title = `${count * 10} / ${count} ${kind}`;
      judgeRatio(`${title}: start-up`, many.figure, some.figure, 12);
      judgeRatio(`${title}: SIGTERM to exit`, many.latency, some.latency, 12);
      judgeRatio(
        `${title}: memory over two handlers`,
        many.memory - one.memory,
        some.memory - one.memory,
        12,
        'MB',
      );
    }
  },

  async idle() {
    // V8 tidies each heap a few times in the first seconds of any Node process.
    const inspect = async (pid: number): Promise<void> => {
      const before = countWakeUps(pid);
      await sleep(10_000);
      judge('wake-ups in 10 idle seconds, one module', countWakeUps(pid) - before, 0, '');
    };
    await measure(service('lastrites', step('nothing', 'thread')), { settle: 30_000, inspect });
  },

  async faults() {
    const rows = await runMatrix();
    const survived = CONTESTANTS.map(
      (_, index) => rows.filter((row) => row[index + 1] === 'yes').length,
    );
    printTable(['fault', ...CONTESTANTS], [...rows, ['survived', ...survived.map(String)]]);
    if (chartFile) writeFileSync(chartFile, drawSurvival(survived, rows.length));
  },
};

// The faults leave files in the working directory.
const folder = mkdtempSync(join(tmpdir(), 'lastrites-bench-'));
process.chdir(folder);
process.on('exit', () => {
  killRunning();
  rmSync(folder, { recursive: true });
});
console.log(
  `Node ${process.versions.node}, ${availableParallelism()} cores of ${cpus()[0]?.model}, ${rounds} rounds\n`,
);
for (const [name, run] of Object.entries(SECTIONS))
  if (values.only?.includes(name) ?? true) await run();
printTargets();

function drawSurvival(survived: number[], total: number): string {
  const bars = CONTESTANTS.map((label, index): Bar => {
    const length = survived[index] ?? 0;
    const latency = latencies[label === 'lastrites' ? 'lastrites, a module' : label]?.latency;
    const note = latency === undefined ? `${length}` : `${length}   (no-op: ${showMs(latency)})`;
    return { label, start: 0, length, note, tone: label === 'lastrites' ? 'strong' : 'plain' };
  });
  return drawChart({
    title: `Faults survived, of ${total}`,
    subtitle: `A flush of 1 s is saved, the process is gone within 500 ms of a 4 s deadline, and the code tells the truth.`,
    legend: `${latencies['lastrites, a module'] ? 'In brackets: median SIGTERM to exit with one no-op handler (ours is a module). ' : ''}Node ${process.versions.node}.`,
    bars,
    span: total,
    unit: '',
  });
}
