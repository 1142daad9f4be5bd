// Running an expression on a busy handler thread, through the inspector's `NodeWorker` domain.
import type { Runtime, Session } from 'node:inspector';
import { clock, pollUntil, settleBy } from './clock.js';
import { tryCall } from './errors.js';
import { connectInspector, readValue, type Evaluate } from './inspector.js';
import { readStack } from './read-stack.js';

/** A thread inside a native call does not answer. */
const ANSWER_MS = 150;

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
    // The run goes on without the thread's answer.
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
