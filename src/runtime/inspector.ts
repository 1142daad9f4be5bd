// Reading another thread's stack while it runs. The inspector serves a request by interrupting
// the JavaScript that is running, so an Error made by that request has the stuck frames below it.
import type { Runtime, Session } from 'node:inspector';
import { path, url, workerThreads } from './builtins.js';
import { clock, getClockEnv, pollUntil, settleBy, sleepUntil } from './clock.js';
import { tryCall } from './errors.js';
import { tryToDescribe } from './try-to-describe.js';

const NO_INSPECTOR = 'LASTRITES_NO_INSPECTOR';
const PROBE = 'lastrites:probe';
const READ_STACK = `(() => {
  const { stackTraceLimit } = Error;
  Error.stackTraceLimit = 32;
  const { stack } = new Error();
  Error.stackTraceLimit = stackTraceLimit;
  return stack;
})()
//# sourceURL=${PROBE}`;

/** A thread inside a native call does not answer. */
const ANSWER_MS = 150;
/** A probe can land between two microtasks, where there is no stack. */
const TRIES = 4;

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

export function readStack(evaluate: Evaluate): Promise<string | undefined> {
  return tryToDescribe(async () => {
    for (let tries = 0; tries < TRIES; tries++) {
      const stack = tidyStack(await evaluate(READ_STACK));
      if (stack) return stack;
      await sleepUntil(clock.now() + 1);
    }
    return undefined;
  });
}

/**
 * For each handler thread in the process, a cell that is set once the thread is on its way out.
 * Every copy of the package shares them.
 */
export function getEndingFlags(): Set<Int32Array> {
  const key = Symbol.for('lastrites.endingFlags');
  if (!(key in globalThis)) Object.defineProperty(globalThis, key, { value: new Set() });
  return Reflect.get(globalThis, key) as Set<Int32Array>;
}

export function readThreadStack(threadId: number): Promise<string | undefined> {
  return reachThread(threadId, readStack);
}

/** Parks a thread for good, wherever its JavaScript is. It cannot be joined afterwards. */
export async function freezeThread(threadId: number): Promise<void> {
  const wait = 'Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0)';
  await reachThread(threadId, (evaluate) => evaluate(wait));
}

async function reachThread<Value>(
  threadId: number,
  use: (evaluate: Evaluate) => Promise<Value>,
): Promise<Value | undefined> {
  // `NodeWorker.enable` attaches to all threads at once, and can segfault if one of them is just
  // then ending. That was seen on Node 20, and is not known to be fixed.
  const isCalm = (): boolean => [...getEndingFlags()].every((flag) => Atomics.load(flag, 0) !== 1);
  const limit = clock.now() + ANSWER_MS;
  while (!isCalm()) if (!(await pollUntil(limit, isCalm))) return undefined;
  const session = connectInspector();
  if (!session) return undefined;
  try {
    return await settleBy(clock.now() + ANSWER_MS, attach(session, threadId).then(use));
  } catch {
    // The run goes on without it.
    return undefined;
  } finally {
    tryCall(() => session.disconnect());
  }
}

function attach(session: Session, threadId: number): Promise<Evaluate> {
  return new Promise((resolve) => {
    session.on('NodeWorker.attachedToWorker', ({ params: { sessionId, workerInfo } }) => {
      if (!workerInfo.title.startsWith(`[worker ${threadId}]`)) return;
      resolve(
        (expression) =>
          new Promise((answer) => {
            session.once('NodeWorker.receivedMessageFromWorker', ({ params }) => {
              const reply = JSON.parse(params.message) as { result?: Runtime.EvaluateReturnType };
              answer(readValue(reply.result));
            });
            const params = { expression, returnByValue: true };
            const message = JSON.stringify({ id: 1, method: 'Runtime.evaluate', params });
            session.post('NodeWorker.sendMessageToWorker', { sessionId, message });
          }),
      );
    });
    session.post('NodeWorker.enable', { waitForDebuggerOnStart: false });
  });
}

function readValue(reply: Runtime.EvaluateReturnType | undefined): unknown {
  return reply?.exceptionDetails ? undefined : reply?.result.value;
}

/** The user's frames alone, with paths that start at the working directory where they can. */
function tidyStack(stack: unknown): string | undefined {
  if (typeof stack !== 'string') return undefined;
  const foreign = /lastrites(:probe|:call|-[a-z-]+\.cjs:)|[( ]node:|node_modules[/\\]piscina/;
  const frames = stack
    .split('\n')
    .map((line) => line.trim().replace(/file:\/\/[^\s?]+?(\?\S*?)?(?=:\d+:\d+)/, toPath))
    .filter((line) => line.startsWith('at ') && !foreign.test(line));
  // A built-in such as `RegExp.test` has a frame, but no place to go and look at.
  const first = frames.findIndex((frame) => /:\d+:\d+/.test(frame));
  if (first < 0) return undefined;
  const base = `${tryCall(() => process.cwd())}${path.sep}`;
  return frames
    .slice(first)
    .map((frame) => frame.replace(`(${base}`, '(').replace(` ${base}`, ' '))
    .join('\n');
}

/** A `sourceURL` or a source map can name a URL that is no path on this system. */
function toPath(href: string): string {
  return tryCall(() => url.fileURLToPath(href)) ?? href;
}

/** In a Node that has no inspector, nothing can be attached. */
export function isDebuggable(): boolean {
  return tryCall(() => process.getBuiltinModule('node:inspector').url()) !== undefined;
}
