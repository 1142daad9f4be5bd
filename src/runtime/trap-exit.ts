// A process.exit() inside another ends the process on the spot: the rest of the cleanup is lost, and
// a thread that cannot be joined hangs it. So while we call user code on the way out, and only
// then, the call sets the code and throws instead.
import { describeInterruption, reviveError } from './error-info.js';
import { wrapMethod } from './patch.js';

let trap: { spring(code: unknown): never; restores: (() => void)[] } | undefined;

/** The error that `callback` gets from `process.exit()` is an interruption. */
export function trapExit<Value>(callback: () => Value): Value {
  releaseExit();
  const before = process.exitCode;
  const spring = (code: unknown): never => {
    process.exitCode = (code as number | undefined) || process.exitCode || before;
    throw reviveError(describeInterruption(EXIT_CALLED));
  };
  // `import { exit }` has the original, which ends by calling the undocumented `reallyExit`:
  // https://github.com/nodejs/node/blob/main/lib/internal/process/per_thread.js
  const restores = ['exit', 'reallyExit']
    .filter((name) => typeof Reflect.get(process, name) === 'function')
    .map((name) => wrapMethod(process, name, (_, [code]) => spring(code)));
  trap = { spring, restores };
  try {
    return callback();
  } finally {
    releaseExit();
  }
}

/**
 * For our `exit` listener. Outside an exit, the original `process.exit` emits that event before it
 * reaches the trapped `reallyExit`.
 */
export function throwIfTrapped(): void {
  trap?.spring(process.exitCode);
}

/** Takes the trap off, for a callback that is stuck and so will never return from `trapExit`. */
export function releaseExit(): void {
  for (const restore of trap?.restores ?? []) restore();
  trap = undefined;
}

export const EXIT_CALLED = 'process.exit() was called';
