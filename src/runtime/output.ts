import { util } from './builtins.js';
import { describeError } from './error-info.js';
import type { ErrorCode } from './errors.js';
import { getSharedState } from './shared-state.js';
import { tryToDescribe } from './try-to-describe.js';

export type Fd = 1 | 2;

export function write(fd: Fd, chunk: string | Uint8Array): void {
  const stream = fd === 1 ? process.stdout : process.stderr;
  try {
    // The callback comes just before the 'error' event, which unheard would be a crash.
    // What replaces `write`, as pm2 does, may turn anything but a Buffer into a list of numbers.
    const whole =
      typeof chunk === 'string' ? chunk : Buffer.from(chunk.buffer, chunk.byteOffset, chunk.length);
    stream.write(whole, (error) => {
      if (error && stream.listenerCount('error', ignore) === 0) stream.once('error', ignore);
    });
  } catch {
    // A file on a full disk. There is nowhere left to say so, and the cleanup must go on.
  }
}

export function getBacklog(fd: Fd): number {
  return (fd === 1 ? process.stdout : process.stderr).writableLength;
}

/** Prints the error once, however many instances hear of it. */
export function printCrash(error: unknown): void {
  const { printedCrashes } = getSharedState();
  if (printedCrashes.has(error)) return;
  printedCrashes.add(error);
  void Promise.resolve().then(() => printedCrashes.delete(error));
  write(2, `${showThrown(error)}\n`);
}

/** Calls a user's listener or reporter, which can harm nothing by throwing or rejecting. */
export function callSafely(what: string, callback: () => unknown): Promise<unknown> | undefined {
  const complain = (error: unknown): void =>
    write(2, `lastrites: ${what} threw ${showThrown(error)}\n`);
  try {
    const returned = callback();
    if (util.types.isPromise(returned)) return returned.catch(complain);
  } catch (error) {
    complain(error);
  }
  return undefined;
}

export function warn(code: ErrorCode, message: string): void {
  // Node prints a warning in the next tick, which a parked thread never reaches.
  if (getSharedState().isParked) return write(2, `lastrites: [${code}] ${escapeText(message)}\n`);
  process.emitWarning(escapeText(message), { type: 'LastritesWarning', code });
}

/** `inspect` runs the value's own `inspect.custom`, and its getters for `name` and `stack`. */
function showThrown(thrown: unknown): string {
  return tryToDescribe(() => util.inspect(thrown)) ?? describeError(thrown).message;
}

function ignore(): void {}

/** Keeps a user's text on its line, and away from the terminal's controls. */
export function escapeText(text: string): string {
  return text.replace(/[\p{Cc}\p{Zl}\p{Zp}\p{Bidi_Control}]/gu, (character) =>
    character === '\n' ? '\\n' : `\\u${character.charCodeAt(0).toString(16).padStart(4, '0')}`,
  );
}
