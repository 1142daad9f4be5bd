import type { ResourceLimits } from 'node:worker_threads';
import { fs, path } from '../runtime/builtins.js';
import { createError, showValue } from '../runtime/errors.js';
import { DEFAULT_TIMEOUT } from '../timing.js';
import {
  aBoolean,
  aDelay,
  aFunction,
  anInteger,
  aString,
  aTimeout,
  checkOptions,
  isRecord,
  oneOf,
  warnOfSeconds,
  type Rule,
} from './check.js';
import type { Report } from './report-types.js';
import { aTriggerList, checkTriggers, DEFAULT_TRIGGERS } from './triggers.js';
import type { Schedule } from './types.js';

export interface ShutdownOptions {
  /** One deadline in ms, from trigger to exit. Default 9000; `Infinity` is allowed. */
  timeout?: number | undefined;
  /** Signals and process events that start the run. `[]` attaches nothing. */
  triggers?: readonly string[] | undefined;
  /** `'stop'` lets the running phase settle and skips the later ones. Default `'continue'`. */
  onError?: 'continue' | 'stop' | undefined;
  /** Chooses the exit code. The report's `exitCode` is what it would otherwise be. */
  exitCode?: ((report: Report) => number) | undefined;
  /** After a clean run, die by the signal that started it. Default `false`. */
  reraise?: boolean | undefined;
  /** Start threads and load modules ahead of time. Default `true`. */
  warm?: boolean | undefined;
  /** How many modules run at once. Default: the widest phase, at most max(8, cores). */
  maxThreads?: number | undefined;
  /** For each handler thread. */
  resourceLimits?: ResourceLimits | undefined;
  /** A main thread that is silent for this many ms starts the run. Off by default. */
  stallTimeout?: number | undefined;
  /** Default: text on stderr, only when something went wrong. */
  reporter?: 'text' | 'json' | false | ((report: Report) => unknown) | undefined;
  /** Where to write the report as JSON. Default `$LASTRITES_REPORT`. */
  reportFile?: string | undefined;
  /** On a signal that the application listens for too, its shutdown goes first. Default `false`. */
  afterApp?: boolean | undefined;
  /**
   * How long, in ms, the exit waits for work that the trigger's other listeners started. By default
   * it waits until the deadline, and work that is cut there is a timeout.
   */
  linger?: number | undefined;
  /** Node flags for handler threads and children. Default: the application's. */
  execArgv?: readonly string[] | undefined;
}

export interface Settings extends Pick<
  ShutdownOptions,
  'exitCode' | 'maxThreads' | 'resourceLimits' | 'reporter' | 'reportFile' | 'execArgv' | 'linger'
> {
  schedule: Schedule;
  triggers: readonly string[];
  reraise: boolean;
  warm: boolean;
  stallTimeout: number;
  afterApp: boolean;
}

const aSize: Rule = {
  accepts: (value) => typeof value === 'number' && Number.isFinite(value) && value > 0,
  expected: 'a number of megabytes above 0',
};

const LIMIT_RULES: Record<keyof ResourceLimits, Rule> = {
  maxOldGenerationSizeMb: aSize,
  maxYoungGenerationSizeMb: aSize,
  codeRangeSizeMb: aSize,
  stackSizeMb: aSize,
};

const RULES: Record<keyof ShutdownOptions, Rule> = {
  timeout: aTimeout,
  triggers: aTriggerList,
  onError: oneOf('continue', 'stop'),
  exitCode: { ...aFunction, expected: 'a function from the report to a code, such as () => 0' },
  reraise: aBoolean,
  warm: aBoolean,
  afterApp: aBoolean,
  maxThreads: anInteger(1),
  resourceLimits: {
    accepts: isRecord,
    expected: 'an object such as { maxOldGenerationSizeMb: 512 }',
  },
  stallTimeout: aTimeout,
  reporter: {
    accepts: (value) => aFunction.accepts(value) || oneOf('text', 'json', false).accepts(value),
    expected: '"text", "json", false or a function',
  },
  reportFile: aString,
  linger: {
    accepts: (value) => value === Infinity || aDelay.accepts(value),
    expected: 'a number of milliseconds, 0 or more',
  },
  execArgv: {
    accepts: (value) =>
      Array.isArray(value) &&
      value.every((word, index) => aString.accepts(word) && (index > 0 || word.startsWith('-'))),
    expected: 'an array of Node flags, such as [] or ["--enable-source-maps"]',
  },
};

export function resolveOptions(options: ShutdownOptions, defaultReportFile?: string): Settings {
  checkOptions(options, RULES, 'createShutdown()');
  const { timeout = DEFAULT_TIMEOUT, onError = 'continue', triggers = DEFAULT_TRIGGERS } = options;
  checkTriggers(triggers, 'triggers');
  checkOptions(options.resourceLimits ?? {}, LIMIT_RULES, '`resourceLimits`');
  warnOfSeconds('createShutdown()', 'timeout', timeout, 100);
  const reportFile = options.reportFile ?? defaultReportFile;
  return {
    schedule: { timeout, onError, sharesDeadline: true, order: 'staggered' },
    triggers,
    exitCode: options.exitCode,
    reraise: options.reraise ?? false,
    warm: options.warm ?? true,
    maxThreads: options.maxThreads,
    resourceLimits: options.resourceLimits && { ...options.resourceLimits },
    stallTimeout: options.stallTimeout ?? Infinity,
    afterApp: options.afterApp ?? false,
    linger: options.linger,
    execArgv: options.execArgv && [...options.execArgv],
    reporter: options.reporter,
    reportFile: reportFile ? resolveReportFile(reportFile) : undefined,
  };
}

function resolveReportFile(name: string): string {
  const file = path.resolve(name);
  try {
    const existing = fs.statSync(file, { throwIfNoEntry: false });
    if (existing?.isDirectory()) throw new Error('it is a directory');
    fs.accessSync(existing ? file : path.dirname(file), fs.constants.W_OK);
    return file;
  } catch (cause) {
    throw createError(
      'ERR_LASTRITES_BAD_REPORT_FILE',
      `\`reportFile\` (or LASTRITES_REPORT) is ${showValue(name)}, which cannot be written. ` +
        'Name a file in a directory that exists and is writable.',
      { cause },
    );
  }
}
