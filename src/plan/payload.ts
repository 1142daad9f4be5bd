// What a handler is given, and whether it can cross to a module.
import type { Transferable } from 'node:worker_threads';
import { util, workerThreads } from '../runtime/builtins.js';
import { describeError } from '../runtime/error-info.js';
import { createError, showValue } from '../runtime/errors.js';
import { checkValue } from './check.js';
import type { Payload } from './types.js';

export type PickTransfer = (data: never) => unknown;

export function readPayload(source: unknown, transfer?: PickTransfer): Payload | Promise<Payload> {
  if (typeof source !== 'function') return createPayload(source, transfer);
  const data: unknown = source();
  return util.types.isPromise(data)
    ? data.then((late) => createPayload(late, transfer))
    : createPayload(data, transfer);
}

export function createPayload(data: unknown, transfer?: PickTransfer): Payload {
  const list = transfer ? transfer(data as never) : [];
  checkValue('transfer(data)', list, {
    accepts: Array.isArray,
    expected: 'an array, such as [data.buffer]',
  });
  return { data, transfer: [...new Set(list as Transferable[])].filter(canMove) };
}

export function checkCloneable(data: unknown, isForProcess: boolean): void {
  // Plain bytes always clone, and can be large enough for a trial copy to hurt.
  if (ArrayBuffer.isView(data) || util.types.isArrayBuffer(data)) return;
  try {
    if (isForProcess) process.getBuiltinModule('node:v8').serialize(data);
    else structuredClone(data);
  } catch (cause) {
    throw createCloneError(`\`data\` is ${showValue(data)}, which`, cause);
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

/** A small Buffer is a view of a pool that Node will not part with, so it is copied. */
function canMove(item: Transferable): boolean {
  const { isMarkedAsUntransferable } = workerThreads as {
    isMarkedAsUntransferable?: (item: unknown) => boolean;
  };
  return !isMarkedAsUntransferable?.(item) && !util.types.isSharedArrayBuffer(item);
}

/** Whether a copy would take over a megabyte. Shared memory is not copied, and does not count. */
export function isLarge(data: unknown): boolean {
  let size = 0;
  const seen = new Set<unknown>([data]);
  for (const value of seen) {
    const bytes: unknown = ArrayBuffer.isView(value) ? value.buffer : value;
    if (util.types.isArrayBuffer(bytes)) size += bytes.byteLength;
    else if (typeof value === 'string') size += value.length;
    else if (typeof value === 'object' && value && bytes === value) {
      for (const member of listMembers(value)) seen.add(member);
    }
    if (size + 16 * seen.size > 2 ** 20) return true;
  }
  return false;
}

function listMembers(value: object): unknown[] {
  if (util.types.isMap(value)) return [...value.keys(), ...value.values()];
  return util.types.isSet(value) ? [...value] : Object.values(value);
}
