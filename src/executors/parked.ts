import type { Handler } from '../plan/types.js';
import type { Call, Result } from '../run/ports.js';
import { util } from '../runtime/builtins.js';
import { describeInterruption, reviveError } from '../runtime/error-info.js';
import { createError } from '../runtime/errors.js';
import { failWith, invoke, isIdle, isThenable } from './invoke.js';
import { checkReturned } from './returned.js';

/**
 * Options for `util.inspect`. Each is spelt out, because the application may have changed
 * `inspect.defaultOptions`.
 */
const PLAIN = {
  depth: 1,
  colors: false,
  customInspect: false,
  showHidden: false,
  sorted: false,
  compact: 3,
};

/** Calls a function on a parked main thread, where no promise callback will ever run. */
export function callParked(handler: Handler, call: Call): Result {
  let result: Result | undefined;
  try {
    const fn = (...args: never[]): void => {
      const returned = handler.fn?.(...args);
      checkReturned(handler.step, returned);
      requireSettled(returned);
    };
    const data = readNow(handler.read(), '`data` function').data;
    invoke(fn, handler.step.signature, { ...call, data }, (ended) => (result = ended));
  } catch (error) {
    result = failWith(error);
  }
  const { status, endedAt, error } = result as Result;
  return { status, endedAt, error };
}

/** The value, unless it is still to come, which needs an event loop. */
export function readNow<Value>(value: Value | Promise<Value>, what: string): Value {
  if (!util.types.isPromise(value)) return value;
  value.catch(() => {});
  throw createError(
    'ERR_LASTRITES_INTERRUPTED',
    `its ${what} is asynchronous, and the main thread's event loop has stopped`,
  );
}

/** Only `util.inspect` can tell a promise's state on the spot. */
function requireSettled(returned: unknown): undefined {
  if (!isThenable(returned)) return;
  const shown = util.types.isPromise(returned) ? util.inspect(returned, PLAIN) : '{ <pending>';
  const [, state, rest = ''] = /^[^{]*\{\s*<(pending|rejected)>(.*)/.exec(shown) ?? [];
  if (state === 'rejected')
    throw reviveError({ name: 'Error', message: rest.replace(/^ (Error: )?| \}$/g, '') });
  if (state === 'pending' && !isIdle(returned)) {
    throw reviveError(
      describeInterruption(
        'the event loop has stopped, for a process.exit() or a rescue, so its promise cannot ' +
          'settle. Only a module can be asynchronous there',
      ),
    );
  }
}
