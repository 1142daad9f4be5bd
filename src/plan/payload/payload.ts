// What a handler is given, and how that crosses to a module.
import type { Transferable } from 'node:worker_threads';
import { util, workerThreads } from '../../runtime/builtins.js';
import { describeError } from '../../runtime/error-info.js';
import { createError, showValue, tryCall } from '../../runtime/errors.js';
import { warn } from '../../runtime/output.js';
import { checkValue } from '../check.js';
import { copyData } from './copy.js';
import { cutBuffers, isPinnedInPart, moveView } from './cut-buffers.js';
import { isException, surveyData, type Survey } from './survey.js';
import type { Payload, Step } from '../types.js';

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
  const maySplit = step.source === 'parts' || pickTransfer !== undefined;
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
    const getKept = (): Set<unknown> => new Set([...asked, ...survey.flat, ...survey.pinned]);
    if (survey.hasGetter) {
      data = copyData(data, { kept: getKept() });
      survey = surveyData(data, isForChild);
      lossyClass ??= survey.lossyClass;
    }
    warnOfLoss(step, lossyClass);

    const { size } = survey;
    const cuts = cutBuffers(survey, { transferred: asked, maySplit });
    if (cuts.size > 0) {
      data = copyData(data, { kept: getKept(), replaceView: (view) => moveView(view, cuts) });
      if (isForChild) survey = surveyData(data, true);
    }
    if (isForChild) return { data, transfer: [], size, buffers: survey.buffers };
    for (const [buffer, span] of survey.spans)
      if (cuts.has(buffer) || isPinnedInPart(buffer, span)) asked.delete(buffer);
    const made = [...cuts.values()]
      .flat()
      .flatMap(({ bytes }) => (bytes.byteLength >= WORTH_MOVING ? bytes : []));
    return { data, transfer: [...asked, ...made], size };
  };
}

/** For a child. `v8.serialize` would give each view a buffer of its own. */
export function encodePayload({ data, buffers = [] }: Pick<Payload, 'data' | 'buffers'>): Buffer {
  const v8 = process.getBuiltinModule('node:v8');
  const views = buffers.filter((item) => ArrayBuffer.isView(item));
  // V8 writes these as errors that have neither a name nor a message.
  const exceptions = buffers
    .filter(isException)
    .map((error) => [error, { name: error.name, message: error.message, code: error.code }]);
  try {
    const serializer = new v8.Serializer();
    serializer.writeHeader();
    serializer.writeValue([data, views, exceptions]);
    return serializer.releaseBuffer();
  } catch {
    // `v8.Serializer` refuses a view of shared memory. `v8.serialize` copies its bytes.
    return v8.serialize([data, [], exceptions]);
  }
}

export function decodePayload(bytes: Uint8Array): unknown {
  // 0.3 sends no `exceptions`.
  const [data, views, exceptions = []] = process.getBuiltinModule('node:v8').deserialize(bytes) as [
    unknown,
    object[],
    [Error, object][]?,
  ];
  for (const view of views) Object.setPrototypeOf(view, Buffer.prototype);
  for (const [error, fields] of exceptions) {
    Object.setPrototypeOf(error, DOMException.prototype);
    for (const [key, value] of Object.entries(fields))
      Object.defineProperty(error, key, { value, configurable: true });
  }
  return data;
}

/** A copy that can be sent again and again. What cannot be cloned is left to fail when it is sent. */
export function takeSnapshot(payload: Payload): Payload {
  const kept = { ...payload, transfer: [] };
  return tryCall(() => structuredClone(kept, { transfer: [...payload.transfer] })) ?? kept;
}

/**
 * Tries a `data` value and warns of a loss, without running its getters. Returns whether the value
 * has any getters.
 */
export function checkCloneable(given: unknown, step: Step): boolean {
  // Plain bytes always clone, and can be large enough for a trial copy to hurt.
  if (ArrayBuffer.isView(given) || util.types.isArrayBuffer(given)) return false;
  const survey = surveyData(given);
  try {
    // A getter inside an object that we cannot copy would be run by the trial.
    if (!survey.hasPinnedGetter) tryToClone(given, survey, step);
  } catch (cause) {
    throw createCloneError(`\`data\` is ${showValue(given)}, which`, cause);
  }
  warnOfLoss(step, survey.lossyClass);
  return survey.hasGetter;
}

function tryToClone(given: unknown, { hasGetter, flat, spans }: Survey, { where }: Step): void {
  const replaceView = (): ArrayBufferView => new Uint8Array();
  const isAsItIs =
    !hasGetter && ![...spans.keys()].some(({ byteLength }) => byteLength > WORTH_MOVING);
  const data = isAsItIs ? given : copyData(given, { kept: flat, skipsGetters: true, replaceView });
  if (where === 'process') encodePayload({ data });
  else structuredClone(data);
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
      'without its private fields, getters and methods, such as toJSON. Pass its contents as plain data.',
  );
}

/** Node will not part with the pool behind small Buffers, and shared memory needs no moving. */
function canMove(item: Transferable): boolean {
  const { isMarkedAsUntransferable } = workerThreads as {
    isMarkedAsUntransferable?: (item: unknown) => boolean;
  };
  return !isMarkedAsUntransferable?.(item) && !util.types.isSharedArrayBuffer(item);
}
