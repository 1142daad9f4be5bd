import type { Worker } from 'node:worker_threads';
import { workerThreads } from '../runtime/builtins.js';
import { describeError } from '../runtime/error-info.js';
import { getHelperOptions } from '../runtime/inspector.js';
import { IS_NODE } from '../runtime/is-node.js';
import { markAsOurThread } from '../runtime/other-threads.js';
import { warn } from '../runtime/output.js';
import type { WatchdogData } from './messages.js';

/** workers/watchdog, built. As a string it goes wherever a bundler takes this file. */
declare const WATCHDOG_SOURCE: string;

/** Most of what a thread costs at exit is unmapping its heap. */
const SMALL_HEAP = { maxYoungGenerationSizeMb: 1 };

/** To hear signals the watchdog needs Node's internals, which would bypass the permission model. */
export const CAN_HEAR_SIGNALS = !Reflect.get(process, 'permission') && IS_NODE;

export interface WatchdogThread {
  worker: Worker;
  /** Resolves once it is watching, or has died. */
  online: Promise<unknown>;
}

/** If the thread cannot be started, this warns and returns `undefined`. */
export function startWatchdog(
  workerData: WatchdogData,
  hearsSignals: boolean,
): WatchdogThread | undefined {
  try {
    const worker = new workerThreads.Worker(WATCHDOG_SOURCE, {
      eval: true,
      workerData,
      transferList: [workerData.journal],
      resourceLimits: SMALL_HEAP,
      // Without these, Node pipes the thread's streams into `process.stdout` and `stderr`, which
      // opens them. The watchdog writes straight to the file descriptors.
      stdout: true,
      stderr: true,
      ...getHelperOptions(),
      ...(hearsSignals && { execArgv: ['--expose-internals'] }),
    });
    const online = new Promise((resolve) => worker.once('message', resolve).once('exit', resolve));
    markAsOurThread(worker).on('error', complain).unref();
    return { worker, online };
  } catch (error) {
    if (hearsSignals && describeError(error).code === 'ERR_WORKER_INVALID_EXEC_ARGV')
      return startWatchdog(workerData, false);
    complain(error);
    return undefined;
  }
}

function complain(error: unknown): void {
  warn(
    'ERR_LASTRITES_NO_WATCHDOG',
    `There is no watchdog, so a blocked main thread will miss the deadline: ${describeError(error).message}`,
  );
}
