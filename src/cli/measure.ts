import { readFileSync } from 'node:fs';
import { connect } from 'node:net';
import type { Report } from '../plan/report-types.js';
import { clock, settleBy, sleepUntil } from '../runtime/clock.js';
import { showValue } from '../runtime/errors.js';
import { escapeText } from '../runtime/output.js';
import { Program } from './launch.js';

export interface MeasureOptions {
  command: readonly string[];
  signal: NodeJS.Signals;
  /** A text in its output, or a port on loopback. */
  ready: string | number;
  readyTimeout: number;
  settle: number;
  killAfter: number;
  /** Have a program that uses lastrites save its report, which costs it a file write. */
  wantsReport?: boolean;
  /** Looks at the program just before the signal. */
  inspect?: (pid: number) => unknown;
}

export interface Sample {
  /** In ms from signal to exit. */
  latency: number;
  /** The exit code, or the name of the fatal signal. */
  exit: string;
  /** It was still running after `killAfter`. */
  isHung: boolean;
  output: string;
  report?: Report;
}

/** For the last of a dead program's output, which a subprocess may hold up. */
const LAST_OUTPUT_MS = 100;

/** Starts a program, signals it once it is ready, and times its exit. Nothing of it is left. */
export async function measureShutdown(options: MeasureOptions): Promise<Sample> {
  const { ready } = options;
  if (typeof ready === 'number' && (await isListening(ready))) {
    throw new Error(
      `Port ${ready} is in use before the program has started. Stop what listens there.`,
    );
  }
  const program = new Program(options.command, options.wantsReport ?? false);
  try {
    await awaitReady(program, options);
    await options.inspect?.(program.pid ?? 0);
    const start = clock.now();
    program.signal(options.signal);
    const end = await settleBy(start + options.killAfter, program.exited);
    if (end) await settleBy(clock.now() + LAST_OUTPUT_MS, program.closed);
    return {
      latency: (end?.at ?? clock.now()) - start,
      exit: end?.exit ?? 'SIGKILL',
      isHung: !end,
      output: program.output,
      report: readReport(program.reportFile),
    };
  } finally {
    program.kill();
    await program.exited.catch(() => {});
  }
}

async function awaitReady(
  program: Program,
  { ready, readyTimeout, settle }: MeasureOptions,
): Promise<void> {
  const limit = clock.now() + readyTimeout;
  let isWaiting = true;
  const awaitPort = async (port: number): Promise<void> => {
    while (isWaiting && !(await isListening(port))) await sleepUntil(clock.now() + 10);
  };
  const awaited = typeof ready === 'number' ? awaitPort(ready) : program.awaitText(ready);
  const first = await settleBy(
    limit,
    Promise.race([awaited.then(() => 'ready' as const), program.exited]),
  ).finally(() => (isWaiting = false));
  const end = first === 'ready' ? await settleBy(clock.now() + settle, program.exited) : first;
  if (first === 'ready' && !end) return;

  if (end) await settleBy(clock.now() + LAST_OUTPUT_MS, program.closed);
  const sign =
    typeof ready === 'number'
      ? `nothing listened on port ${ready}`
      : `it did not print ${ready ? showValue(ready) : 'anything'}`;
  const problem = end
    ? `The program exited (${end.exit}) before it ${first === 'ready' ? 'was signalled' : 'was ready'}.`
    : `The program was not ready after ${readyTimeout} ms: ${sign}. Check --ready or --port, or raise --ready-timeout.`;
  const lines = program.output.split(/\r?\n/).filter(Boolean).slice(-15);
  const quoted = lines.map((line) => `\n  | ${escapeText(line.slice(0, 200))}`).join('');
  throw new Error(quoted ? `${problem} Its last output:${quoted}` : problem);
}

async function isListening(port: number): Promise<boolean> {
  const tryHost = (host: string): Promise<boolean> =>
    new Promise((resolve) => {
      const socket = connect(port, host).on('error', () => resolve(false));
      socket.on('connect', () => {
        socket.destroy();
        resolve(true);
      });
    });
  return (await tryHost('127.0.0.1')) || tryHost('::1');
}

function readReport(file: string): Report | undefined {
  try {
    const report = JSON.parse(readFileSync(file, 'utf8')) as Report;
    return Array.isArray(report.handlers) ? report : undefined;
  } catch {
    // The program does not use lastrites.
    return undefined;
  }
}
