// Calling a handler, the same way on the main thread, a worker thread and in a child process.
import {
  IS_IDLE,
  type Handler,
  type HandlerContext,
  type IdlePromise,
  type Payload,
  type Signature,
} from '../plan/types.js';
import type { Call, Result } from '../run/ports.js';
import { clock } from '../runtime/clock.js';
import { describeError, describeTimeout, reviveError } from '../runtime/error-info.js';
import { createPolledController } from '../runtime/polled-signal.js';

/** Aborts a handler's signal. A listener can say what it was waiting for in `reason.detail`. */
export type Abort = () => string | undefined;

/** Calls `end` once, synchronously if the handler is synchronous. Returns the `Abort`. */
export function invoke(
  fn: NonNullable<Handler['fn']>,
  signature: Signature,
  call: Call & { data: unknown },
  end: (result: Result) => void,
): Abort {
  const { context, abort } = createContext(call);
  const args = { context: [context], data: [call.data], none: [] }[signature];
  let returned: unknown;
  try {
    returned = Reflect.apply(fn, undefined, args);
  } catch (error) {
    end(failWith(error));
    return abort;
  }
  if (!isThenable(returned)) {
    end({ status: 'ok', endedAt: clock.now(), returned });
    return abort;
  }
  // A promise that is settled already calls back before the microtask below. Its handler ended
  // now, however long a neighbour blocks the thread before that callback.
  let endedAt: number | undefined = clock.now();
  Promise.resolve(returned).then(
    (value) => end({ status: 'ok', endedAt: endedAt ?? clock.now(), returned: value }),
    (error: unknown) => end(failWith(error, endedAt)),
  );
  void Promise.resolve().then(() => (endedAt = undefined));
  return abort;
}

/** Reads a handler's data and hands it on, synchronously unless the `data` function is async. */
export function withPayload(
  handler: Handler,
  use: (payload: Payload) => void,
  fail: (result: Result) => void,
): void {
  let payload: Payload | Promise<Payload>;
  try {
    payload = handler.read();
  } catch (error) {
    return fail(failWith(error));
  }
  if (isThenable(payload)) payload.then(use, (error: unknown) => fail(failWith(error)));
  else use(payload);
}

export function failWith(thrown: unknown, endedAt = clock.now()): Result {
  return { status: 'failed', error: describeError(thrown), thrown, endedAt };
}

/** Whether a handler's pending promise says that stopping it now would lose nothing. */
export function isIdle(returned: unknown): boolean {
  return (returned as IdlePromise | undefined)?.[IS_IDLE]?.() === true;
}

export function isThenable(value: unknown): value is PromiseLike<unknown> {
  return typeof (value as PromiseLike<unknown> | undefined)?.then === 'function';
}

function createContext({ reason, attempt, deadline, data, part }: Call & { data: unknown }): {
  context: HandlerContext;
  abort: Abort;
} {
  // Most handlers never look at their signal, so it is made on demand.
  let controller: AbortController | undefined;
  const timeLeft = (): number => Math.max(0, deadline - clock.now());
  const abort: Abort = () => {
    controller ??= new AbortController();
    controller.abort(reviveError(describeTimeout("the handler's time is up")));
    return (controller.signal.reason as { detail?: string }).detail;
  };
  const poll = (): void => {
    if (timeLeft() === 0) abort();
  };
  const context = {
    reason,
    data,
    attempt,
    ...(part !== undefined && { part }),
    timeLeft,
    get signal(): AbortSignal {
      return (controller ??= createPolledController(poll)).signal;
    },
  };
  return { context, abort };
}
