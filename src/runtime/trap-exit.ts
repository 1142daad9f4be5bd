// A process.exit() inside another ends the process on the spot: the rest of the cleanup is lost, and
// a thread that cannot be joined hangs it. So while we call user code on the way out, and only
// then, the call sets the code and throws instead.
import { describeInterruption, reviveError } from './error-info.js';

let restore: (() => void) | undefined;

/** The error that `callback` gets from `process.exit()` is an interruption. */
export function trapExit<Value>(callback: () => Value): Value {
  releaseExit();
  const exit: unknown = Reflect.get(process, 'exit');
  restore = () => void Reflect.set(process, 'exit', exit);
  process.exit = (code) => {
    process.exitCode = code || process.exitCode;
    throw reviveError(describeInterruption(EXIT_CALLED));
  };
  try {
    return callback();
  } finally {
    releaseExit();
  }
}

/** For a callback that is stuck, and will not return to do this. */
export function releaseExit(): void {
  restore?.();
  restore = undefined;
}

export const EXIT_CALLED = 'process.exit() was called';
