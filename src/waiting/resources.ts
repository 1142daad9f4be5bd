// What each type of async resource means for the exit: whether it is work, and when that is over.
import type { Transform } from 'node:stream';
import { clock } from '../runtime/clock.js';
import { hasPendingIo } from '../runtime/pending-io.js';
import { HookType } from '../runtime/resource-names.js';
import { mayStillCallBack } from './file-requests.js';

/** File requests that are the last step of a cleanup. libuv performs them even as the process exits. */
const LAST_STEPS = new Set(['close', 'unlink', 'rmdir']);

/** All fields but `hasRef` are undocumented. docs/architecture.md says what happens without them. */
export interface Resource {
  hasRef?(): boolean;
  _idleTimeout?: number;
  _repeat?: number | null;
  _destroyed?: boolean;
  /** Of a crypto job that will call back. */
  ondone?: unknown;
  /** Of a zlib handle, while it is at work on a chunk. */
  buffer?: unknown;
  /** Of the handle of a socket, a pipe or a terminal. */
  fd?: number;
  reading?: boolean;
}

export interface Tracked {
  isOpen(): boolean;
  holdsData?(): boolean;
  /** It is forgotten after its callback. */
  isOneOff?: boolean;
  isRepeating?: boolean;
  /** It is a tick, a timer or an immediate, which merely defers a call. */
  isDeferral?: boolean;
  isTick?: boolean;
}

const always = (): boolean => true;

/**
 * Returns `undefined` for a resource that is not work. `listCalls` names Node's own functions that
 * made the resource.
 */
export function describeResource(
  type: string,
  resource: Resource,
  getDeadline: () => number,
  listCalls: () => string[],
): Tracked | undefined {
  if (type === 'PROMISE' || HookType.httpMessage.test(type)) return undefined;
  if (HookType.tick.test(type))
    return { isOpen: always, isOneOff: true, isDeferral: true, isTick: true };
  if (HookType.fileRequest.test(type)) {
    const madeAt = clock.now();
    const isLastStep = HookType.fileHandleClose.test(type) || LAST_STEPS.has(listCalls()[0] ?? '');
    return { isOpen: () => mayStillCallBack(madeAt), holdsData: () => !isLastStep, isOneOff: true };
  }
  // Some never call back: the write under a TLS socket, and a connect that fails at once.
  if (HookType.socketRequest.test(type))
    return { isOpen: () => hasPendingIo('sockets'), isOneOff: true };
  if (HookType.dnsOrUdpRequest.test(type)) return { isOpen: always, isOneOff: true };
  if (HookType.zlib.test(type)) return { isOpen: () => isCompressing(resource), holdsData: always };
  if (HookType.cryptoJob.test(type)) {
    // A synchronous job has no `ondone`. On newer Nodes a Web Crypto job has none either, so that
    // job is recognised by the function that made it.
    const isWebCrypto = listCalls().includes('jobPromise');
    const isOpen = (): boolean => isWebCrypto || resource.ondone !== undefined;
    return { isOpen, holdsData: always, isOneOff: true };
  }
  if (!resource.hasRef) return undefined;
  const dueAt = clock.now() + (resource._idleTimeout ?? 0);
  const isRepeating = Boolean(resource._repeat);
  const isDeferral = HookType.timerOrImmediate.test(type);
  const isOpen = (): boolean =>
    resource.hasRef?.() === true &&
    !resource._destroyed &&
    !isIdleStdio(resource) &&
    dueAt <= getDeadline();
  return { isOpen, isRepeating, isDeferral, isOneOff: isDeferral && !isRepeating };
}

/** The handle keeps its `buffer` after a failure, and while its stream waits for a reader. */
function isCompressing(handle: Resource): boolean {
  if (!handle.buffer) return false;
  const key = Object.getOwnPropertySymbols(handle).find(
    (one) => one.description === 'owner_symbol',
  );
  const stream = key && (Reflect.get(handle, key) as Transform | undefined);
  if (!stream) return true;
  const isRead = stream.listenerCount('data') + stream.listenerCount('readable') > 0;
  return !stream.destroyed && (isRead || stream.readableLength < stream.readableHighWaterMark);
}

/** The first use of `process.stdin` or `stdout` makes a handle that is referenced and never closes. */
function isIdleStdio({ fd = -1, reading }: Resource): boolean {
  return fd >= 0 && fd <= 2 && !reading;
}
