// Sessions with Node's inspector, where this Node has one and permits its use.
import type { Runtime, Session } from 'node:inspector';
import { workerThreads } from './builtins.js';
import { getClockEnv } from './clock.js';
import { tryCall } from './errors.js';

const NO_INSPECTOR = 'LASTRITES_NO_INSPECTOR';

export type Evaluate = (expression: string) => Promise<unknown>;

/**
 * Options for a thread of our own that may use the inspector. It gets no flags and no NODE_OPTIONS,
 * so that the application's preloads stay out of it, and has to be told of the permission model.
 */
export function getHelperOptions(): { execArgv: string[]; env: Record<string, string> } {
  return { execArgv: [], env: { ...getClockEnv(), ...(!mayInspect() && { [NO_INSPECTOR]: '1' }) } };
}

/** Under the permission model, `connectToMainThread` aborts the process instead of throwing (Node 20). */
function mayInspect(): boolean {
  return !Reflect.get(process, 'permission') && !(NO_INSPECTOR in process.env);
}

/** A session with the main thread, unless this Node has no inspector or denies its use. */
export function connectInspector(): Session | undefined {
  if (!mayInspect()) return undefined;
  try {
    const session = new (process.getBuiltinModule('node:inspector').Session)();
    if (workerThreads.isMainThread) session.connect();
    else session.connectToMainThread();
    return session;
  } catch {
    return undefined;
  }
}

/** Resolves with `undefined` if the expression throws. */
export function evaluateIn(session: Session): Evaluate {
  return (expression) =>
    new Promise((resolve) => {
      session.post(
        'Runtime.evaluate',
        { expression, returnByValue: true, silent: true },
        (_, reply) => resolve(readValue(reply)),
      );
    });
}

export function readValue(reply: Runtime.EvaluateReturnType | undefined): unknown {
  return reply?.exceptionDetails ? undefined : reply?.result.value;
}

/** In a Node that has no inspector, nothing can be attached. */
export function isDebuggable(): boolean {
  return tryCall(() => process.getBuiltinModule('node:inspector').url()) !== undefined;
}
