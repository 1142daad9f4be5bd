// What a handler is given, and how that crosses to a module.
import type { Transferable } from 'node:worker_threads';
import { util, workerThreads } from '../runtime/builtins.js';
import { describeError } from '../runtime/error-info.js';
import { createError, showValue, tryCall } from '../runtime/errors.js';
import { warn } from '../runtime/output.js';
import { checkValue } from './check.js';
import { copyData } from './copy.js';
import { cutBuffers, moveView } from './cut-buffers.js';
import { surveyData } from './survey.js';
import type { Payload, Step } from './types.js';

export type PickTransfer = (data: never) => unknown;
export type Pack = (data: unknown) => Payload;

/** Moving a buffer has a cost of its own, so a smaller one is cloned. */
const WORTH_MOVING = 2 ** 16;

const warnedSteps = new WeakSet<Step>();

export function readPayload(source: unknown, pack: Pack): Payload | Promise<Payload> {
  if (typeof source !== 'function') return pack(source);
  const data: unknown = source();
  return util.types.isPromise(data) ? data.then(pack) : pack(data);
}

/** Returns what readies the data of one handler for the place where it runs. */
export function createPacker(step: Step, pickTransfer?: PickTransfer): Pack {
  if (step.where === 'main') return (data) => ({ data, transfer: [] });
  const isForChild = step.where === 'process';
  return (given) => {
    const listed = pickTransfer ? pickTransfer(given as never) : [];
    checkValue('transfer(data)', listed, {
      accepts: Array.isArray,
      expected: 'an array, such as [data.buffer]',
    });
    const asked = new Set((listed as Transferable[]).filter(canMove));
    let data = given;
    let survey = surveyData(data, isForChild);
    let { lossyClass } = survey;
    const getKept = (): Set<unknown> => new Set([...asked, ...survey.flat]);
    if (survey.hasGetter) {
      data = copyData(data, { kept: getKept() });
      survey = surveyData(data, isForChild);
      lossyClass ??= survey.lossyClass;
    }
    warnOfLoss(step, lossyClass);

    const { size } = survey;
    const cuts = cutBuffers(survey, asked);
    if (cuts.size > 0) {
      data = copyData(data, { kept: getKept(), replaceView: (view) => moveView(view, cuts) });
      if (isForChild) survey = surveyData(data, true);
    }
    if (isForChild) return { data, transfer: [], size, buffers: survey.buffers };
    const made = [...cuts.values()].flatMap(({ bytes }) =>
      bytes.byteLength >= WORTH_MOVING ? bytes : [],
    );
    return { data, transfer: [...asked].filter((item) => !cuts.has(item)).concat(made), size };
  };
}

/** For a child. `v8.serialize` would give each view a buffer of its own. */
export function encodePayload({ data, buffers = [] }: Pick<Payload, 'data' | 'buffers'>): Buffer {
  const v8 = process.getBuiltinModule('node:v8');
  try {
    const serializer = new v8.Serializer();
    serializer.writeHeader();
    serializer.writeValue([data, buffers]);
    return serializer.releaseBuffer();
  } catch {
    // That refuses a view of shared memory, whose bytes this copies.
    return v8.serialize([data, []]);
  }
}

export function decodePayload(bytes: Uint8Array): unknown {
  const [data, buffers] = process.getBuiltinModule('node:v8').deserialize(bytes) as [
    unknown,
    object[],
  ];
  for (const view of buffers) Object.setPrototypeOf(view, Buffer.prototype);
  return data;
}

/** A copy that can be sent again and again. What cannot be cloned is left to fail when it is sent. */
export function takeSnapshot(payload: Payload): Payload {
  const kept = { ...payload, transfer: [] };
  return tryCall(() => structuredClone(kept, { transfer: [...payload.transfer] })) ?? kept;
}

/** Tries a `data` value and warns of a loss, without running its getters. Returns whether it has any. */
export function checkCloneable(given: unknown, step: Step): boolean {
  // Plain bytes always clone, and can be large enough for a trial copy to hurt.
  if (ArrayBuffer.isView(given) || util.types.isArrayBuffer(given)) return false;
  const { hasGetter, flat, spans, lossyClass } = surveyData(given);
  const replaceView = (): ArrayBufferView => new Uint8Array();
  const isAsItIs =
    !hasGetter && ![...spans.keys()].some(({ byteLength }) => byteLength > WORTH_MOVING);
  try {
    const data = isAsItIs
      ? given
      : copyData(given, { kept: flat, skipsGetters: true, replaceView });
    if (step.where === 'process') encodePayload({ data });
    else structuredClone(data);
  } catch (cause) {
    throw createCloneError(`\`data\` is ${showValue(given)}, which`, cause);
  }
  warnOfLoss(step, lossyClass);
  return hasGetter;
}

export function createCloneError(subject: string, cause: unknown): Error {
  return createError(
    'ERR_LASTRITES_BAD_DATA',
    `${subject} cannot be cloned for a module (${describeError(cause).message.slice(0, 120)}). ` +
      'Pass plain data, or JSON.stringify() it; sockets, pools and callbacks belong in a ' +
      'function handler.',
    { cause },
  );
}

function warnOfLoss(step: Step, className: string | undefined): void {
  if (!className || warnedSteps.has(step)) return;
  warnedSteps.add(step);
  warn(
    'ERR_LASTRITES_LOSSY_DATA',
    `The data of ${showValue(step.name)} holds an instance of ${className}, and a module gets a copy ` +
      'without its private fields, getters and methods. Pass its contents as plain data.',
  );
}

/** Node will not part with the pool behind small Buffers, and shared memory needs no moving. */
function canMove(item: Transferable): boolean {
  const { isMarkedAsUntransferable } = workerThreads as {
    isMarkedAsUntransferable?: (item: unknown) => boolean;
  };
  return !isMarkedAsUntransferable?.(item) && !util.types.isSharedArrayBuffer(item);
}
