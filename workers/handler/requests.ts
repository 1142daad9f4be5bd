// The requests that a host has under way: to a file, a socket or the resolver. Node lists most of them.
// Node 26 leaves out `writeFile`, `appendFile` and `readFile`, so an async hook follows file requests.
//
// Waiting for `beforeExit` with every handle unreferenced would need no list. But nothing can reach a
// preload's interval or an addon's handle, and either would hold a handler until its timeout.
import { clock } from '../../src/runtime/clock.js';
import { HookType } from '../../src/runtime/resource-names.js';
import { mayStillCallBack } from '../../src/waiting/file-requests.js';
import type { Resource } from '../../src/waiting/resources.js';

interface FileRequest {
  type: string;
  /** Weak, so that the request of a call that threw can be collected. */
  resource: WeakRef<object>;
  madeAt: number;
}

/** By async id, those that have not called back. */
const fileRequests = new Map<number, FileRequest>();
/**
 * The requests that the hook follows. Node's list is ignored for these, since it keeps the request
 * of a call that threw.
 */
const followed = new WeakSet<object>();

export function noteRequest(id: number, type: string, resource: object): void {
  if (!HookType.fileRequest.test(type)) return;
  followed.add(resource);
  fileRequests.set(id, { type, resource: new WeakRef(resource), madeAt: clock.now() });
}

export function noteCallback(id: number): void {
  if (fileRequests.size > 0) fileRequests.delete(id);
}

export function countFileRequests(): number {
  return fileRequests.size;
}

export function hasOpenRequest(): boolean {
  for (const [id, { type, resource, madeAt }] of fileRequests) {
    const request = resource.deref();
    if (request && hasCallback(type, request) && mayStillCallBack(madeAt)) return true;
    fileRequests.delete(id);
  }
  // The hook cannot follow the rest: a write under TLS never reaches `after`, and Deno calls no hook.
  return listRequests().some((request) => !followed.has(request));
}

/**
 * Calls `onStep` after each open file request, and each that they lead to through callbacks and timers.
 * A short request would fall between two polls. What an interval or a socket's peer starts is no
 * step, since that may go on for ever. Returns the function that stops following.
 */
export function followChains(onStep: () => void): () => void {
  const { createHook, executionAsyncResource } = process.getBuiltinModule('node:async_hooks');
  const { isPromise } = process.getBuiltinModule('node:util').types;
  /** By async id, whether it is a file request. */
  const links = new Map([...fileRequests.keys()].map((id) => [id, true]));
  let isInChain = false;
  const options = {
    trackPromises: false,
    before(id: number): void {
      // A promise's callback belongs to the callback that settled it, which has just run.
      if (!isPromise(executionAsyncResource())) isInChain = links.has(id);
    },
    init(id: number, type: string, _trigger: number, resource: Resource): void {
      const isHandle = resource.hasRef && !HookType.timerOrImmediate.test(type);
      if (!isInChain || type === 'PROMISE' || isHandle || resource._repeat) return;
      links.set(id, HookType.fileRequest.test(type));
    },
    after(id: number): void {
      if (links.get(id)) onStep();
    },
  };
  const hook = createHook(options).enable();
  return () => void hook.disable();
}

/**
 * A stream over a file, as of `fs.openAsBlob`, reads through a request that it keeps for reuse. That
 * never reaches `after`, and it alone of its type has neither of these undocumented fields.
 */
function hasCallback(type: string, request: object): boolean {
  return !HookType.fileCallback.test(type) || 'oncomplete' in request || 'ondone' in request;
}

function listRequests(): object[] {
  return (process as { _getActiveRequests?: () => object[] })._getActiveRequests?.() ?? [];
}
