// Starting the benchmark's programs, on the measuring code of `lastrites bench`.
import { readdirSync, readFileSync } from 'node:fs';
import { fileURLToPath } from 'node:url';
import { measureShutdown, type MeasureOptions, type Sample } from '../src/cli/measure.js';
import { percentile } from '../src/cli/summary.js';

export interface Step {
  module: string;
  name: string;
  where?: string | undefined;
  data?: unknown;
  reserve?: number;
}

export interface Medians {
  /** Infinity for a program that hung. */
  latency: number;
  /** Resident megabytes just before the signal, or the `heap` that it printed: RSS is too coarse
   * for a thousand functions. */
  memory: number;
  /** Of the resident megabytes, those that no other process shares. */
  privateMemory: number;
  /** What the program printed as its `figure`. */
  figure: number;
}

export const RIVALS = [
  'close-with-grace',
  'exit-hook',
  'adeiu',
  'cleanup-registry',
  'shutdown-cleanup',
  'piscina at the signal',
];

const locate = (name: string): string =>
  fileURLToPath(new URL(`programs/${name}`, import.meta.url));

export function service(library: string, steps: Step[], more: object = {}): string[] {
  return [process.execPath, locate('service.js'), JSON.stringify({ library, steps, ...more })];
}

export function program(file: string, ...args: (string | number)[]): string[] {
  return [process.execPath, '--expose-gc', locate(file), ...args.map(String)];
}

export function workload(...args: (string | number)[]): string[] {
  return program('workload.js', ...args);
}

export function measure(command: string[], options: Partial<MeasureOptions> = {}): Promise<Sample> {
  const defaults = { ready: 'ready', readyTimeout: 60_000, settle: 100, killAfter: 8000 };
  return measureShutdown({ command, signal: 'SIGTERM', ...defaults, ...options });
}

export function shuffle<Item>(items: readonly Item[]): Item[] {
  const keyed = items.map((item) => ({ item, key: Math.random() }));
  return keyed.toSorted((a, b) => a.key - b.key).map(({ item }) => item);
}

/** Runs each program once per round, in a random order, so that the machine's moods fall on all of them alike. */
export async function interleave<Name extends string>(
  rounds: number,
  commands: Record<Name, string[]>,
  checkOutput?: (name: string) => void,
): Promise<Record<Name, Medians>> {
  const trials = Object.entries<string[]>(commands).map(([name, command]) => ({
    name,
    command,
    runs: [] as Medians[],
  }));
  for (let round = 0; round < rounds; round++) {
    for (const { name, command, runs } of shuffle(trials)) {
      if (runs.length >= 3 && runs.every(({ latency }) => latency === Infinity)) continue;
      let memory = 0;
      let privateMemory = 0;
      const inspect = (pid: number): void => {
        memory = readStatus(`/proc/${pid}`, 'VmRSS') / 1024;
        privateMemory = readStatus(`/proc/${pid}`, 'RssAnon') / 1024;
      };
      const { latency, isHung, output } = await measure(command, {
        inspect,
        killAfter: checkOutput ? 60_000 : 8000,
      });
      checkOutput?.(name);
      const figure = Number(/figure (\S+)/.exec(output)?.[1]);
      memory = Number(/heap (\S+)/.exec(output)?.[1] ?? memory);
      runs.push({ latency: isHung ? Infinity : latency, memory, privateMemory, figure });
    }
  }
  const medians = trials.map(({ name, runs }) => {
    const median = (key: keyof Medians): number =>
      percentile(
        runs.map((run) => run[key]),
        0.5,
      );
    return [
      name,
      {
        latency: median('latency'),
        memory: median('memory'),
        privateMemory: median('privateMemory'),
        figure: median('figure'),
      },
    ];
  });
  return Object.fromEntries(medians) as Record<Name, Medians>;
}

/** How often the threads of a process have gone to sleep. */
export function countWakeUps(pid: number): number {
  const tasks = readdirSync(`/proc/${pid}/task`);
  return tasks.reduce(
    (sum, task) => sum + readStatus(`/proc/${pid}/task/${task}`, 'voluntary_ctxt_switches'),
    0,
  );
}

function readStatus(folder: string, field: string): number {
  return Number(
    new RegExp(`^${field}:\\s+(\\d+)`, 'm').exec(readFileSync(`${folder}/status`, 'utf8'))?.[1],
  );
}
