import { util } from './builtins.js';

/**
 * Runs code that only describes a shutdown, such as `heldBy`, advice or a stack. That code reads the
 * application's objects, which can hold anything. If it throws or rejects, there is no description,
 * and the shutdown goes on as it would have.
 */
export function tryToDescribe<Value>(describe: () => Promise<Value>): Promise<Value | undefined>;
export function tryToDescribe<Value>(describe: () => Value): Value | undefined;
export function tryToDescribe(describe: () => unknown): unknown {
  try {
    const description = describe();
    return util.types.isPromise(description) ? description.catch(() => undefined) : description;
  } catch {
    return undefined;
  }
}
