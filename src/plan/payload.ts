// What a handler is given, and how that crosses to a module.
import type { Transferable } from 'node:worker_threads';
import { util, workerThreads } from '../runtime/builtins.js';
import { describeError } from '../runtime/error-info.js';
import { createError, showValue, tryCall } from '../runtime/errors.js';
import { warn } from '../runtime/output.js';
import { checkValue } from './check.js';
import { replaceIn, surveyData } from './survey.js';
import type { Payload, Step } from './types.js';

export type PickTransfer = (data: never) => unknown;
export type Pack = (data: unknown) => Payload;

/** Moving a buffer has a cost of its own, so a smaller one is cloned. */
const WORTH_MOVING = 2 ** 16;

export function readPayload(source: unknown, pack: Pack): Payload | Promise<Payload> {
  if (typeof source !== 'function') return pack(source);
  const data: unknown = source();
  return util.types.isPromise(data) ? data.then(pack) : pack(data);
}

/** Returns what readies the data of one handler for the place where it runs. */
export function createPacker(step: Step, pickTransfer?: PickTransfer): Pack {
  if (step.where === 'main') return (data) => ({ data, transfer: [] });
  let hasWarned = false;
  return (data) => {
    const listed = pickTransfer ? pickTransfer(data as never) : [];
    checkValue('transfer(data)', listed, {
      accepts: Array.isArray,
      expected: 'an array, such as [data.buffer]',
    });
    const asked = [...new Set(listed as Transferable[])].filter(canMove);
    const { views, wholes, size, lossyClass } = surveyData(data, asked);
    if (lossyClass && !hasWarned) warnOfLoss(step, lossyClass);
    hasWarned ||= lossyClass !== undefined;

    // A clone of a view copies all of the buffer behind it, and a transfer takes that buffer from
    // every other view. So a view of part of a buffer is given a buffer of its own.
    const partial = new Set(views.filter(({ buffer }) => !wholes.has(buffer)));
    const copies = new Map([...partial].map((view) => [view, copyView(view)]));
    const staying = new Set<unknown>([...partial].map(({ buffer }) => buffer));
    const made = [...copies.values()].map(({ buffer }) => buffer as ArrayBuffer);
    const transfer = asked
      .filter((item) => !staying.has(item))
      .concat(made.filter(({ byteLength }) => byteLength >= WORTH_MOVING));
    const replaced = new Map<unknown, unknown>([
      ...asked.map((item) => [item, item] as const),
      ...copies,
    ]);
    const packed = copies.size > 0 ? replaceIn(data, replaced) : data;
    if (step.where === 'thread') return { data: packed, transfer, size };
    const buffers = views
      .filter((view) => Buffer.isBuffer(view))
      .map((view) => copies.get(view) ?? view);
    return { data: packed, transfer: [], size, buffers };
  };
}

/** A child gets a Buffer as a Buffer, but a structured clone on the way has made it a Uint8Array. */
export function restoreBuffers(payload: Payload): Payload {
  for (const view of payload.buffers ?? []) Object.setPrototypeOf(view, Buffer.prototype);
  return payload;
}

/** A copy that can be sent again and again. What cannot be cloned is left to fail when it is sent. */
export function takeSnapshot(payload: Payload): Payload {
  const kept = { ...payload, transfer: [] };
  return restoreBuffers(
    tryCall(() => structuredClone(kept, { transfer: [...payload.transfer] })) ?? kept,
  );
}

export function checkCloneable(given: unknown, { data }: Payload, isForProcess: boolean): void {
  // Plain bytes always clone, and can be large enough for a trial copy to hurt.
  if (ArrayBuffer.isView(data) || util.types.isArrayBuffer(data)) return;
  try {
    if (isForProcess) process.getBuiltinModule('node:v8').serialize(data);
    else structuredClone(data);
  } catch (cause) {
    throw createCloneError(`\`data\` is ${showValue(given)}, which`, cause);
  }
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

function copyView(view: ArrayBufferView): ArrayBufferView {
  const bytes = view.buffer.slice(view.byteOffset, view.byteOffset + view.byteLength);
  if (Buffer.isBuffer(view)) return Buffer.from(bytes);
  // The tag names the built-in type, also for a subclass or a view from another context.
  const View = Reflect.get(
    globalThis,
    Reflect.get(view, Symbol.toStringTag) as string,
  ) as typeof DataView;
  return new View(bytes);
}

function warnOfLoss({ name }: Step, className: string): void {
  warn(
    'ERR_LASTRITES_LOSSY_DATA',
    `The data of ${showValue(name)} holds an instance of ${className}, and a module gets a copy ` +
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
