import { util } from './builtins.js';

export type ErrorCode = `ERR_LASTRITES_${string}`;
export type CodedError = Error & { code: ErrorCode };

export function createError(code: ErrorCode, message: string, options?: ErrorOptions): CodedError {
  return Object.assign(new Error(message, options), { code });
}

export function createTypeError(code: ErrorCode, message: string): CodedError {
  return Object.assign(new TypeError(message), { code });
}

/** A value as an error message shows it: short, on one line, strings in quotes. */
export function showValue(value: unknown): string {
  if (typeof value === 'string') return JSON.stringify(value);
  return util.inspect(value, { depth: 0, breakLength: Infinity, maxArrayLength: 5 }).slice(0, 200);
}

/** What `action` returns, or `undefined` if it throws: for what the system is free to refuse. */
export function tryCall<Value>(action: () => Value): Value | undefined {
  try {
    return action();
  } catch {
    return undefined;
  }
}
