import { accessSync, constants, readFileSync } from 'node:fs';
import { validateHeaderName, validateHeaderValue } from 'node:http';
import { dirname } from 'node:path';
import { parseArgs } from 'node:util';
import { checkCatchable, checkSignal, isSignal } from '../plan/triggers.js';
import { showValue } from '../runtime/errors.js';
import type { MeasureOptions } from './measure.js';

export interface BenchOptions extends MeasureOptions {
  runs: number;
  warmup: number;
  json: boolean;
  budget?: number;
  /** An exit code, or the name of a signal. */
  expect?: string;
  svg?: string;
}

export const HELP = `Usage: lastrites bench [options] -- node app.js

Starts a program again and again, waits until it is ready, signals it, and times
signal to exit. A program that uses lastrites also gets a timeline of its handlers.

  --runs <n>            measured runs (10)
  --warmup <n>          runs before those, not counted (1)
  --signal <name>       the signal to send (SIGTERM)
  --ready <text>        ready once its stdout or stderr holds this text
  --port <n>            ready once this port on loopback takes connections
                        (with neither: ready at its first output)
  --ready-timeout <ms>  how long it may take to get ready (10000)
  --settle <ms>         pause between ready and the signal (100)
  --before <command>    a shell command to run before each signal, to fill buffers
  --load <path>         with --port: keep-alive clients ask for this across the signal,
                        and reconnect until the port refuses them
  --body <text|@file>   --load sends this, by POST
  --method <name>       the method for --load
  --header <line>       a header for --load, as "Name: value"; can be repeated
  --kill-after <ms>     how long it may take to exit (10000)
  --budget <ms>         exit 1 if p95 is over this, a request is lost or none succeeds,
                        the signal stops at a launcher, or (without --expect) a
                        report is not ok or a program without one fails
  --expect <ending>     exit 1 unless every run ends with this code or signal
  --json                print the result as JSON
  --svg <file>          save the timeline as a picture
  -h, --help            show this text
  -v, --version         show the version

Exit code: 0, 1 if --budget or --expect is not met, 2 if nothing could be measured.`;

const text = { type: 'string' } as const;
const OPTIONS = {
  runs: text,
  warmup: text,
  signal: text,
  ready: text,
  port: text,
  'ready-timeout': text,
  settle: text,
  'kill-after': text,
  budget: text,
  before: text,
  load: text,
  body: text,
  method: text,
  header: { type: 'string', multiple: true },
  expect: text,
  svg: text,
  json: { type: 'boolean' },
  help: { type: 'boolean', short: 'h' },
  version: { type: 'boolean', short: 'v' },
} as const;

export function parseCommandLine(argv: string[]): BenchOptions | 'help' | 'version' {
  const split = argv.includes('--') ? argv.indexOf('--') : argv.length;
  const { values, positionals } = parseOptions(argv.slice(0, split));
  if (values.help) return 'help';
  if (values.version) return 'version';
  const command = argv.slice(split + 1);
  if (positionals.join(' ') !== 'bench' || !command[0]) {
    throw new Error(
      'Name the program after "--": lastrites bench [options] -- node app.js. See --help.',
    );
  }

  const readNumber = (
    name: keyof typeof values,
    least: number,
    most = 2 ** 31 - 1,
  ): number | undefined => {
    const given = values[name];
    if (given === undefined) return undefined;
    const pattern = name === 'budget' ? /^\d+(\.\d+)?$/ : /^\d+$/;
    if (pattern.test(String(given)) && Number(given) >= least && Number(given) <= most)
      return Number(given);
    const kind = name === 'budget' ? 'number' : 'whole number';
    throw new Error(`--${name} is ${showValue(given)}. Pass a ${kind} from ${least} to ${most}.`);
  };
  const { signal = 'SIGTERM', ready, before, load, expect, svg, json = false } = values;
  checkCatchable(signal, '--signal');
  checkSignal(signal, '--signal');
  if (ready !== undefined && values.port !== undefined)
    throw new Error('Pass --ready or --port, not both.');
  if (load !== undefined && values.port === undefined) throw new Error('--load needs --port.');
  if (load !== undefined && !/^\/[!-~]*$/.test(load))
    throw new Error(`--load is ${showValue(load)}. Pass a URL-encoded path, such as /health.`);
  for (const name of ['body', 'method', 'header'] as const)
    if (values[name] !== undefined && load === undefined)
      throw new Error(`--${name} needs --load.`);
  if (before?.trim() === '') throw new Error('--before is empty. Pass a shell command.');
  if (svg !== undefined) checkWritable(svg);
  return {
    command,
    signal: signal as NodeJS.Signals,
    ready: readNumber('port', 1, 65_535) ?? ready ?? '',
    runs: readNumber('runs', 1) ?? 10,
    warmup: readNumber('warmup', 0) ?? 1,
    readyTimeout: readNumber('ready-timeout', 1) ?? 10_000,
    settle: readNumber('settle', 0) ?? 100,
    killAfter: readNumber('kill-after', 1) ?? 10_000,
    budget: readNumber('budget', 0),
    before,
    load:
      load === undefined
        ? undefined
        : {
            path: load,
            body: readBody(values.body),
            method: parseMethod(values.method),
            headers: parseHeaders(values.header),
          },
    expect: expect === undefined ? undefined : parseEnding(expect),
    json,
    svg,
  };
}

function readBody(given?: string): string | Uint8Array | undefined {
  if (!given?.startsWith('@')) return given;
  try {
    return readFileSync(given.slice(1));
  } catch (cause) {
    const { code } = cause as NodeJS.ErrnoException;
    throw new Error(`--body is ${showValue(given)}, and that file cannot be read (${code}).`, {
      cause,
    });
  }
}

function parseMethod(given?: string): string | undefined {
  // CONNECT gets a tunnel, and no answer that could be counted.
  if (given === undefined || /^(?!connect$)[a-z-]+$/i.test(given)) return given?.toUpperCase();
  throw new Error(`--method is ${showValue(given)}. Pass a method such as PUT.`);
}

function parseHeaders(lines: readonly string[] = []): Record<string, string[]> {
  const headers = new Map<string, string[]>();
  for (const line of lines) {
    const [, name = '', value = ''] = /^([^:]*):(.*)$/s.exec(line) ?? [];
    try {
      validateHeaderName(name);
      validateHeaderValue(name, value);
    } catch (cause) {
      throw new Error(
        `--header is ${showValue(line)}. Pass a line such as "Content-Type: text/plain".`,
        { cause },
      );
    }
    headers.set(name.toLowerCase(), [...(headers.get(name.toLowerCase()) ?? []), value.trim()]);
  }
  return Object.fromEntries(headers);
}

function parseEnding(given: string): string {
  if (isSignal(given)) return given;
  if (/^\d+$/.test(given) && Number(given) <= 255) return String(Number(given));
  throw new Error(
    `--expect is ${showValue(given)}. Pass an exit code from 0 to 255, or a signal such as SIGTERM.`,
  );
}

function parseOptions(
  args: string[],
): ReturnType<typeof parseArgs<{ options: typeof OPTIONS; allowPositionals: true }>> {
  try {
    return parseArgs({ args, options: OPTIONS, allowPositionals: true });
  } catch (error) {
    // The rest of Node's message advises a use of "--" that is wrong here.
    throw new Error(`${(error as Error).message.split(/\.\s/)[0]}. See --help.`, { cause: error });
  }
}

function checkWritable(file: string): void {
  try {
    accessSync(dirname(file), constants.W_OK);
  } catch (cause) {
    throw new Error(`--svg is ${showValue(file)}. Name a file in a writable directory.`, { cause });
  }
}
