import type { Executors } from '../executors/executors.js';
import { callInsideExit, readNow } from '../executors/inside-exit.js';
import type { IterableParts } from '../plan/parts.js';
import type { Handler, Reason } from '../plan/types.js';
import type { Reporter } from '../report/reporter.js';
import { getCallEnds, getSharedState, PendingRuns } from '../runtime/shared-state.js';
import { hasPendingIo } from '../runtime/pending-io.js';
import { trapExit } from '../runtime/trap-exit.js';
import type { MainThreadCalls } from './messages.js';

/** What the calls below work on. */
export interface CallTargets {
  handlers: ReadonlyMap<number, Handler>;
  executors: Executors;
  reporter: Reporter;
  getReason(): Reason;
}

/** The main thread's answers. They run with its event loop stopped, so all are synchronous. */
export function createCalls(targets: CallTargets): Omit<MainThreadCalls, 'resume' | 'exit'> {
  const { handlers, executors, reporter } = targets;
  const handler = (id: number): Handler => handlers.get(id) as Handler;
  const parts = (id: number): IterableParts => handler(id).parts as IterableParts;
  return {
    halt(spared) {
      void executors.stop(spared);
      executors.writeDirectly();
      return executors.hasThreadAtWork || hasPendingIo('poolAfterLoop');
    },
    read: (id, part) =>
      readNow(
        trapExit(() => (part === undefined ? handler(id).read() : parts(id).read(part))),
        '`data` function',
      ),
    pullPart: (id, part) =>
      readNow(
        trapExit(() => parts(id).get(part)),
        '`parts` iterable',
      ),
    releasePart: (id, part) => parts(id).release(part),
    closeParts: (id) => parts(id).close(),
    callFunction: (id, call) =>
      callInsideExit(handler(id), { ...call, reason: targets.getReason() }),
    judge: (outcome) => reporter.judge({ ...outcome, reason: targets.getReason() }),
    announce: (report) => trapExit(() => reporter.announce(report)),
  };
}

/** Between two looks at what handler threads have printed. */
const OUTPUT_INTERVAL_MS = 10;

/** Holds the main thread, answering the calls of every watchdog in the process, until `isDone`. */
export function park(isDone: () => boolean): void {
  const pendingRuns = new PendingRuns(getSharedState().cells);
  for (;;) {
    const { calls } = pendingRuns;
    for (const end of getCallEnds()) end?.answer();
    if (isDone()) return;
    pendingRuns.awaitCall(calls, OUTPUT_INTERVAL_MS);
  }
}
