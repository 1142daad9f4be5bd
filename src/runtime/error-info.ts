import { util } from './builtins.js';

/** An error as plain data, which survives both a thread boundary and JSON. */
export interface ErrorInfo {
  name: string;
  message: string;
  code?: string | number;
  stack?: string;
  cause?: ErrorInfo;
  /** The members of an `AggregateError`. */
  errors?: ErrorInfo[];
}

const TIMEOUT_CODE = 'ERR_LASTRITES_TIMEOUT';
const INTERRUPTED_CODE = 'ERR_LASTRITES_INTERRUPTED';
const MAX_DEPTH = 8;
const MAX_MEMBERS = 10;

/** Describes whatever was thrown, and never throws itself. */
export function describeError(thrown: unknown, parents: unknown[] = []): ErrorInfo {
  try {
    const { name, message, code, stack, cause, errors } = Object(thrown) as Record<string, unknown>;
    if (typeof message !== 'string') {
      return { name: 'Error', message: typeof thrown === 'string' ? thrown : util.inspect(thrown) };
    }
    const info: ErrorInfo = { name: typeof name === 'string' ? name : 'Error', message };
    if (typeof code === 'string' || typeof code === 'number') info.code = code;
    if (typeof stack === 'string') info.stack = stack;
    const chain = [...parents, thrown];
    const isNew = (inner: unknown): boolean => chain.length < MAX_DEPTH && !chain.includes(inner);
    if (cause !== undefined && isNew(cause)) info.cause = describeError(cause, chain);
    if (Array.isArray(errors)) {
      const members = errors.slice(0, MAX_MEMBERS).filter(isNew);
      info.errors = members.map((member) => describeError(member, chain));
    }
    return info;
  } catch {
    return { name: 'Error', message: 'a value was thrown that cannot be read' };
  }
}

export function reviveError({ message, cause, errors, ...fields }: ErrorInfo): Error {
  const error = new Error(message, cause && { cause: reviveError(cause) });
  return Object.assign(error, fields, errors && { errors: errors.map(reviveError) });
}

export function describeTimeout(message: string): ErrorInfo {
  return { name: 'TimeoutError', message, code: TIMEOUT_CODE };
}

export function describeInterruption(message: string): ErrorInfo {
  return { name: 'AbortError', message, code: INTERRUPTED_CODE };
}

export function isInterruption(error: ErrorInfo | undefined): boolean {
  return error?.code === INTERRUPTED_CODE;
}

export function isTimeout(error: ErrorInfo | undefined): boolean {
  return error?.code === TIMEOUT_CODE;
}
