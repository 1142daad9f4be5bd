import type { Transferable } from 'node:worker_threads';
import { util } from '../runtime/builtins.js';
import { createError, createTypeError, showValue } from '../runtime/errors.js';
import {
  aBoolean,
  aDelay,
  aFunction,
  anInteger,
  aString,
  aTimeout,
  checkOptions,
  checkValue,
  oneOf,
  type Rule,
} from './check.js';
import { nameModule, resolveModule } from './module-path.js';
import { aTriggerList, checkTriggers } from './triggers.js';
import type { Handler, Payload, Signature } from './types.js';

export interface HandlerOptions<Data = unknown> {
  /** Default: the function's or file's name, made unique. */
  name?: string | undefined;
  /** Any integer. Phases ascend; the handlers of one run concurrently. Default 1. */
  phase?: number | undefined;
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
  /** The parts of `data` to move to the thread instead of copying them. */
  transfer?: ((data: Data) => readonly (Transferable | ArrayBufferLike)[]) | undefined;
  /** Which export of the module to call. Default `'default'`. */
  export?: string | undefined;
  /** `'process'` runs the module in a child with its own process group. Default `'thread'`. */
  isolate?: 'thread' | 'process' | undefined;
}

const RULES: Record<keyof HandlerOptions, Rule> = {
  name: aString,
  phase: anInteger(),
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
  export: aString,
  isolate: oneOf('thread', 'process'),
};

let lastId = 0;

/** Checks what a user gave to `register()`, and builds the handler. */
export function parseHandler(target: unknown, options: HandlerOptions): Handler {
  checkOptions(options, RULES, 'register()');
  checkTriggers([options.on ?? []].flat(), 'on');
  checkCombinations(typeof target === 'function', options);
  const handler = createHandler(target, options, 'context');
  if (handler.step.module && handler.step.source === 'value') checkCloneable(options);
  return handler;
}

/** Builds a handler from options that are known to be sound. */
export function createHandler(
  target: unknown,
  options: HandlerOptions,
  signature: Signature,
): Handler {
  const { data, transfer, on } = options;
  const fn = typeof target === 'function' ? (target as Handler['fn']) : undefined;
  const module = fn
    ? undefined
    : { url: resolveModule(target), export: options.export ?? 'default' };
  const isLive = typeof data === 'function' || transfer !== undefined;
  return {
    fn,
    read: () => readPayload(data, transfer),
    step: {
      id: ++lastId,
      name: options.name ?? (module ? nameModule(module.url) : fn?.name || 'anonymous'),
      phase: options.phase ?? 1,
      where: module ? (options.isolate ?? 'thread') : 'main',
      timeout: options.timeout ?? Infinity,
      retries: options.retries ?? 0,
      retryDelay: options.retryDelay ?? 100,
      on: on === undefined ? undefined : [...new Set([on].flat())],
      terminate: options.terminate ?? true,
      source: isLive ? 'live' : data === undefined ? 'none' : 'value',
      signature,
      module,
    },
  };
}

function readPayload(
  source: unknown,
  transfer: HandlerOptions['transfer'],
): Payload | Promise<Payload> {
  const pack = (data: unknown): Payload => {
    const list = transfer ? transfer(data) : [];
    checkValue('transfer(data)', list, {
      accepts: Array.isArray,
      expected: 'an array, such as [data.buffer]',
    });
    return { data, transfer: list as Transferable[] };
  };
  if (typeof source !== 'function') return pack(source);
  const data: unknown = source();
  return util.types.isPromise(data) ? data.then(pack) : pack(data);
}

function checkCombinations(isFunction: boolean, options: HandlerOptions): void {
  const refuse = (name: keyof HandlerOptions, problem: string): never => {
    throw createTypeError(
      'ERR_LASTRITES_BAD_OPTION',
      `\`${name}\` is ${showValue(options[name])}, but ${problem}.`,
    );
  };
  for (const name of ['transfer', 'export', 'isolate'] as const) {
    if (isFunction && options[name] !== undefined) {
      refuse(name, 'a function runs on the main thread. Register a module by its path, or drop it');
    }
  }
  if (options.transfer && options.retries) {
    refuse('retries', '`transfer` leaves no data for a second attempt. Drop one of the two');
  }
  if (options.transfer && options.data === undefined) {
    refuse('transfer', 'there is no `data` to move. Add `data`');
  }
  if (options.terminate === false && options.on === undefined) {
    refuse('terminate', 'nothing says when to run the handler. Add `on`, such as ["SIGHUP"]');
  }
}

function checkCloneable({ data, isolate }: HandlerOptions): void {
  // Plain bytes always clone, and can be large enough for a trial copy to hurt.
  if (ArrayBuffer.isView(data) || util.types.isArrayBuffer(data)) return;
  try {
    if (isolate === 'process') process.getBuiltinModule('node:v8').serialize(data);
    else structuredClone(data);
  } catch (cause) {
    throw createError(
      'ERR_LASTRITES_BAD_DATA',
      `\`data\` is ${showValue(data)}, which cannot be cloned for a module. ` +
        'Pass plain data; sockets, pools and callbacks belong in a function handler.',
      { cause },
    );
  }
}
