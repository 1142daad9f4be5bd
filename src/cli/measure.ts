import { readFileSync } from 'node:fs';
import { connect } from 'node:net';
import type { Report } from '../plan/report-types.js';
import { clock, settleBy, sleepUntil } from '../runtime/clock.js';
import { showValue } from '../runtime/errors.js';
import { escapeText } from '../runtime/output.js';
import { Program } from './launch.js';
import { Load, type LoadOptions, type Requests } from './load.js';

export interface MeasureOptions {
  command: readonly string[];
  signal: NodeJS.Signals;
  /** A text in its output, or a port on loopback. */
  ready: string | number;
  readyTimeout: number;
  settle: number;
  killAfter: number;
  /** A shell command, run to its end before the signal. */
  before?: string;
  /** Clients for the port in `ready`. */
  load?: Omit<LoadOptions, 'host' | 'port' | 'reconnects'>;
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
  /** What was signalled has ended, but was only a launcher. */
  isLeftRunning: boolean;
  requests?: Requests;
  output: string;
  report?: Report;
}

const HOSTS = ['127.0.0.1', '::1'] as const;
/** How long to wait for the last of a dead program's output, which a subprocess may hold up. */
const LAST_OUTPUT_MS = 100;
/** How long the clients ask before the signal. */
const LOAD_MS = 300;
/** How long to wait for the kernel to take a killed program's port back. */
const RELEASE_MS = 2000;

/**
 * Resolves with whether the port is free within `RELEASE_MS`. What has left the program's process
 * group has not been killed.
 */
export async function awaitFreePort(port: number): Promise<boolean> {
  for (
    const limit = clock.now() + RELEASE_MS;
    await findHost(port);
    await sleepUntil(clock.now() + 10)
  )
    if (clock.now() > limit) return false;
  return true;
}

/** Starts a program, signals it once it is ready, and times its exit. Nothing of it is left. */
export async function measureShutdown(options: MeasureOptions): Promise<Sample> {
  const { ready } = options;
  if (typeof ready === 'number' && (await findHost(ready))) {
    throw new Error(
      `Port ${ready} is in use before the program has started. Stop what listens there.`,
    );
  }
  const program = new Program(options.command, options.wantsReport ?? false);
  let load: Load | undefined;
  try {
    await awaitReady(program, options);
    if (options.before !== undefined) await runBefore(options.before);
    if (options.load && typeof ready === 'number') {
      const host = (await findHost(ready)) ?? HOSTS[0];
      load = new Load({ ...options.load, host, port: ready, reconnects: true });
    }
    if (load || options.before !== undefined) {
      const early = await settleBy(clock.now() + (load ? LOAD_MS : 0), program.exited);
      if (early)
        throw quoteOutput(`The program exited (${early.exit}) before it was signalled.`, program);
    }
    await options.inspect?.(program.pid ?? 0);
    const start = clock.now();
    program.signal(options.signal);
    load?.noteSignal();
    const end = await settleBy(start + options.killAfter, program.exited);
    const report = readReport(program.reportFile);
    const isClosed =
      end &&
      (await settleBy(
        clock.now() + LAST_OUTPUT_MS,
        program.closed.then(() => true),
      ));
    // A program that ends well may leave a subprocess on its pipes. A launcher that is killed does too.
    const isLeftRunning =
      end !== undefined &&
      !report &&
      ((!isClosed && end.exit !== '0') ||
        (typeof ready === 'number' && Boolean(await findHost(ready))));
    return {
      latency: end ? end.at - start : options.killAfter,
      exit: end?.exit ?? 'SIGKILL',
      isHung: !end,
      isLeftRunning,
      requests: await load?.stop(),
      output: program.output,
      report,
    };
  } finally {
    program.kill();
    await load?.stop();
    await program.exited.catch(() => {});
  }
}

async function runBefore(command: string): Promise<void> {
  const shell = process.platform === 'win32' ? ['cmd.exe', '/d', '/c'] : ['/bin/sh', '-c'];
  const program = new Program([...shell, command], false);
  try {
    const { exit } = await program.exited;
    if (exit === '0') return;
    await settleBy(clock.now() + LAST_OUTPUT_MS, program.closed);
    throw quoteOutput(`The command of --before failed (${exit}).`, program);
  } finally {
    program.kill();
  }
}

async function awaitReady(
  program: Program,
  { ready, readyTimeout, settle }: MeasureOptions,
): Promise<void> {
  const limit = clock.now() + readyTimeout;
  let isWaiting = true;
  const awaitPort = async (port: number): Promise<void> => {
    while (isWaiting && !(await findHost(port))) await sleepUntil(clock.now() + 10);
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
  throw quoteOutput(problem, program);
}

function quoteOutput(problem: string, program: Program): Error {
  const lines = program.output.split(/\r?\n/).filter(Boolean).slice(-15);
  const quoted = lines.map((line) => `\n  | ${escapeText(line.slice(0, 200))}`).join('');
  return new Error(quoted ? `${problem} Its last output:${quoted}` : problem);
}

/** The loopback address on which the port takes connections, if any. */
async function findHost(port: number): Promise<string | undefined> {
  const tryHost = (host: string): Promise<boolean> =>
    new Promise((resolve) => {
      const socket = connect(port, host).on('error', () => resolve(false));
      socket.on('connect', () => {
        socket.destroy();
        resolve(true);
      });
    });
  for (const host of HOSTS) if (await tryHost(host)) return host;
  return undefined;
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
