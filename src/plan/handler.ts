import type { Transferable } from 'node:worker_threads';
import { createTypeError, showValue } from '../runtime/errors.js';
import {
  aBoolean,
  aDelay,
  aFunction,
  anInteger,
  aString,
  aTimeout,
  checkOptions,
  oneOf,
  warnOfSeconds,
  type Rule,
} from './check.js';
import { nameModule, resolveModule } from './module-path.js';
import { aNameList } from './needs.js';
import { IterableParts } from './payload/parts.js';
import { checkCloneable, createPacker, readPayload } from './payload/payload.js';
import { aTriggerList, checkTriggers } from './triggers.js';
import type { Handler, Signature, Step } from './types.js';

export interface HandlerOptions<Data = unknown> {
  /** Default: the function's or file's name, made unique. */
  name?: string | undefined;
  /** Any integer. Phases ascend; the handlers of one run concurrently. Default 1. */
  phase?: number | undefined;
  /** Run only if these handlers, registered already and in earlier phases, have ended `ok`. */
  needs?: string | readonly string[] | undefined;
  /** In ms, per attempt, counted from when the handler starts. Default: the phase's time. */
  timeout?: number | undefined;
  /** Further attempts after a failure or a timeout. Default 0. */
  retries?: number | undefined;
  /** In ms. Default 100. */
  retryDelay?: number | undefined;
  /** Run only for these triggers, listening for them if need be. */
  on?: string | readonly string[] | undefined;
  /** With `on`: `false` runs the handler on each delivery, and the process lives on. */
  terminate?: boolean | undefined;
  /** A value, or a function called on the main thread. Either is read as the handler starts. */
  data?: Data | (() => Data | Promise<Data>) | undefined;
  /** In place of `data`: the module is called once for each item, on up to one thread per core. */
  parts?: (() => Iterable<Data> | AsyncIterable<Data>) | undefined;
  /** This many ms of the deadline are kept for the handler, whatever earlier phases do. Default 0. */
  reserve?: number | undefined;
  /** With `isolate: 'process'`: its child runs it if the application dies first. Default `false`. */
  afterDeath?: boolean | undefined;
  /** The pieces of `data`, or of each part, to move to the thread instead of copying them. */
  transfer?: ((data: Data) => readonly (Transferable | ArrayBufferLike)[]) | undefined;
  /** Which export of the module to call. Default `'default'`. */
  export?: string | undefined;
  /** `'process'` runs the module in a child with its own process group. Default `'thread'`. */
  isolate?: 'thread' | 'process' | undefined;
}

const RULES: Record<keyof HandlerOptions, Rule> = {
  name: aString,
  phase: anInteger(),
  needs: aNameList,
  timeout: aTimeout,
  retries: anInteger(0),
  retryDelay: aDelay,
  on: {
    accepts: (value) => typeof value === 'string' || (Array.isArray(value) && value.length > 0),
    expected: aTriggerList.expected,
  },
  terminate: aBoolean,
  data: { accepts: () => true, expected: 'anything' },
  transfer: { ...aFunction, expected: 'a function such as (data) => [data.buffer]' },
  parts: { ...aFunction, expected: 'a function that returns an iterable, such as () => slices' },
  reserve: aDelay,
  afterDeath: aBoolean,
  export: aString,
  isolate: oneOf('thread', 'process'),
};

let lastId = 0;

/** Checks what a user gave to `register()`, and builds the handler. */
export function parseHandler(given: unknown, options: HandlerOptions): Handler {
  const target = wrapDisposable(given);
  checkOptions(options, RULES, 'register()');
  checkTriggers([options.on ?? []].flat(), 'on');
  checkCombinations(typeof target === 'function', options);
  const handler = createHandler(target, options, 'context');
  const { step } = handler;
  // A getter may change what it reads, so no copy is made ahead of the handler's turn.
  if (step.module && step.source === 'value' && checkCloneable(options.data, step))
    step.source = 'live';
  for (const name of ['timeout', 'reserve'] as const)
    warnOfSeconds('register()', name, options[name]);
  return handler;
}

/** Builds a handler from options that are known to be sound. */
export function createHandler(
  target: unknown,
  options: HandlerOptions,
  signature: Signature,
): Handler {
  const { data, parts, transfer, on, needs } = options;
  const fn = typeof target === 'function' ? (target as Handler['fn']) : undefined;
  const module = fn
    ? undefined
    : { url: resolveModule(target), export: options.export ?? 'default' };
  const isLive = typeof data === 'function' || transfer !== undefined;
  const step: Step = {
    id: ++lastId,
    name: options.name ?? (module ? nameModule(module.url) : fn?.name || 'anonymous'),
    phase: options.phase ?? 1,
    where: module ? (options.isolate ?? 'thread') : 'main',
    timeout: options.timeout ?? Infinity,
    retries: options.retries ?? 0,
    retryDelay: options.retryDelay ?? 100,
    on: on === undefined ? undefined : [...new Set([on].flat())],
    needs: needs === undefined ? undefined : [...new Set([needs].flat())],
    terminate: options.terminate ?? true,
    reserve: options.reserve,
    afterDeath: options.afterDeath,
    source: parts ? 'parts' : isLive ? 'live' : data === undefined ? 'none' : 'value',
    signature,
    module,
  };
  const pack = createPacker(step, transfer);
  return {
    fn,
    step,
    read: () => readPayload(data, pack),
    parts: parts && new IterableParts(parts, pack, step.retries > 0),
  };
}

function wrapDisposable(target: unknown): unknown {
  if (typeof target !== 'object' || target === null) return target;
  const dispose: unknown =
    Reflect.get(target, Symbol.asyncDispose) ?? Reflect.get(target, Symbol.dispose);
  if (typeof dispose !== 'function') return target;
  const kind = (target.constructor as Function | undefined)?.name;
  return Object.defineProperty((): unknown => dispose.call(target), 'name', {
    value: kind && kind !== 'Object' ? kind : 'disposable',
  });
}

function checkCombinations(isFunction: boolean, options: HandlerOptions): void {
  const refuse = (name: keyof HandlerOptions, problem: string): never => {
    throw createTypeError(
      'ERR_LASTRITES_BAD_OPTION',
      `\`${name}\` is ${showValue(options[name])}, but ${problem}.`,
    );
  };
  for (const name of ['transfer', 'parts', 'export', 'isolate'] as const) {
    if (isFunction && options[name] !== undefined) {
      refuse(name, 'a function runs on the main thread. Register a module by its path, or drop it');
    }
  }
  if (options.transfer && options.retries) {
    refuse('retries', '`transfer` leaves no data for a second attempt. Drop one of the two');
  }
  if (options.transfer && options.data === undefined && !options.parts) {
    refuse('transfer', 'there is no `data` to move. Add `data`');
  }
  if (options.terminate === false && options.on === undefined) {
    refuse('terminate', 'nothing says when to run the handler. Add `on`, such as ["SIGHUP"]');
  }
  if (options.terminate === false && [options.on].flat().includes('exit')) {
    refuse('terminate', 'no process lives on after "exit". Drop one of the two');
  }
  if (options.parts && options.data !== undefined) {
    refuse('data', '`parts` takes its place. Put what the module needs into each part');
  }
  if (options.needs && options.terminate === false) {
    refuse('needs', 'a non-terminating handler is no part of the shutdown. Drop one of the two');
  }
  if (!options.afterDeath) return;
  if (options.needs) {
    refuse('needs', '`afterDeath` runs the handler when no other has run. Drop one of the two');
  }
  if (options.isolate !== 'process') {
    refuse(
      'afterDeath',
      "only a child outlives the application. Use a module with `isolate: 'process'`",
    );
  }
  if (options.parts || options.transfer || typeof options.data === 'function') {
    refuse('afterDeath', 'a dead application can call no function. Give `data` as a value');
  }
  if (options.terminate === false) {
    refuse('afterDeath', 'a non-terminating handler is no part of the end. Drop one of the two');
  }
}
