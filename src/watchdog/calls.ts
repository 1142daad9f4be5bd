import type { Context } from 'node:vm';
import type { Executors } from '../executors/executors.js';
import { copyEnv } from '../executors/host-environment.js';
import { callParked, readNow } from '../executors/parked.js';
import type { IterableParts } from '../plan/payload/parts.js';
import type { Handler, Reason } from '../plan/types.js';
import type { Reporter } from '../report/reporter.js';
import { fs, os } from '../runtime/builtins.js';
import { clock } from '../runtime/clock.js';
import { describeError, describeTimeout, reviveError } from '../runtime/error-info.js';
import { getCallEnds, getSharedState, Parking } from '../runtime/shared-state.js';
import { hasPendingIo } from '../runtime/pending-io.js';
import { releaseExit, trapExit } from '../runtime/trap-exit.js';
import { OUTPUT_INTERVAL_MS } from '../timing.js';
import { RUNS_USER_CODE, type MainThreadCall, type MainThreadCalls } from './messages.js';

/**
 * A `vm` timeout needs five file descriptors, and the watchdog may be starting a thread meanwhile.
 */
const SPARE_DESCRIPTORS = 16;

/** The parts of an instance that the watchdog's calls act on. */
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
      return executors.isModuleRunning || hasPendingIo('poolAfterLoop');
    },
    read: (id, part) =>
      readNow(part === undefined ? handler(id).read() : parts(id).read(part), '`data` function'),
    pullPart: (id, part) => readNow(parts(id).get(part), '`parts` iterable'),
    readEnv: copyEnv,
    ping() {},
    releasePart: (id, part) => parts(id).release(part),
    pollExitListeners: (id) => executors.pollExitListeners(handler(id).step),
    closeParts: (id) => parts(id).close(),
    callFunction: (id, call) => callParked(handler(id), { ...call, reason: targets.getReason() }),
    judge: (outcome) => reporter.judge({ ...outcome, reason: targets.getReason() }),
    announce: (report) => reporter.announce(report),
  };
}

export function makeCall(
  calls: MainThreadCalls,
  { name, args, cutAt }: MainThreadCall,
  breakOnSigint: boolean,
): unknown {
  const call = (): unknown => Reflect.apply(calls[name], undefined, args);
  return RUNS_USER_CODE[name] ? callUntil(cutAt, breakOnSigint, () => trapExit(call)) : call();
}

/** Holds the main thread, answering the calls of every watchdog in the process, until `isDone`. */
export function park(isDone: () => boolean): void {
  const shared = getSharedState();
  const parking = new Parking(shared.cells);
  const wasParked = shared.isParked;
  shared.isParked = true;
  for (;;) {
    const { calls } = parking;
    for (const end of getCallEnds()) end?.answer();
    if (isDone()) break;
    parking.awaitCall(calls, OUTPUT_INTERVAL_MS);
  }
  shared.isParked = wasParked;
}

export function awaitHandovers(): void {
  park(() => !getCallEnds().some((end) => end?.isAwaited()));
}

let context: Context | undefined;

/**
 * Calls `action`, and cuts it off at `cutAt` unless it is inside a native call. That is safe only on
 * a parked thread, which never returns to its event loop.
 */
function callUntil(cutAt: number, breakOnSigint: boolean, action: () => unknown): unknown {
  if ((cutAt === Infinity && !breakOnSigint) || !hasSpareDescriptors()) return action();
  const vm = process.getBuiltinModule('node:vm');
  const timeout = Math.min(Math.ceil(cutAt - clock.now()), 2 ** 31 - 1);
  const options = { timeout, breakOnSigint, displayErrors: false, filename: 'lastrites:call' };
  try {
    context = Object.assign(context ?? vm.createContext(), { action });
    if (timeout > 0) return vm.runInContext('action()', context, options);
  } catch (error) {
    // Code that is cut off runs no `finally` block, so `trapExit` has not restored `process.exit`.
    releaseExit();
    if (describeError(error).code !== 'ERR_SCRIPT_EXECUTION_TIMEOUT') throw error;
  }
  throw reviveError(describeTimeout('it was cut off, since its time was up'));
}

/**
 * A `vm` timeout starts an event loop, and Node aborts if that gets no file descriptors:
 * https://github.com/nodejs/node/blob/v20.x/src/node_watchdog.cc
 */
function hasSpareDescriptors(): boolean {
  const opened: number[] = [];
  try {
    while (opened.length < SPARE_DESCRIPTORS) opened.push(fs.openSync(os.devNull, 'r'));
    return true;
  } catch (error) {
    // The permission model refuses the file, which says nothing about the descriptors.
    return !['EMFILE', 'ENFILE'].includes((error as NodeJS.ErrnoException).code ?? '');
  } finally {
    for (const fd of opened) fs.closeSync(fd);
  }
}
