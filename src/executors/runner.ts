import type { ResourceLimits, Transferable } from 'node:worker_threads';
import { createCloneError } from '../plan/payload/payload.js';
import type { ExitListenersResult } from '../run/ports.js';
import { clock } from '../runtime/clock.js';
import type { ErrorInfo } from '../runtime/error-info.js';
import type { LogFiles } from '../runtime/stdio.js';
import { failWith } from './invoke.js';
import type { HostRequest, Reply, ResultSource } from './protocol.js';
import type { Destination } from './spool.js';

/** A thread or a child process that hosts one handler at a time. None of its promises reject. */
export interface Runner {
  /** Whether a module's code may be running on a thread of this process. It needs no event loop. */
  readonly isAtWork?: boolean;
  /** Resolves once it can take a request, or has failed to start. */
  readonly started: Promise<Reply>;
  /** Resolves once it can take no more requests, with the reason. */
  readonly died: Promise<ErrorInfo>;
  /** Resolves once it has really ended, with the reason. A thread in a native call may never. */
  readonly gone: Promise<ErrorInfo>;
  send(request: HostRequest, transfer?: readonly Transferable[]): Promise<Reply>;
  /** Its stack at this moment, if JavaScript is running there. */
  locate(): Promise<string | undefined>;
  /** Passes on what it has printed so far, where that needs no event loop. */
  flush?(): void;
  /** Has the module's `exit` listeners called, after its last part. */
  callExitListeners(): void;
  /** The answer to that, once there is one. It needs no event loop. */
  readonly exitListenersResult: ExitListenersResult | undefined;
  takeResultSource(): ResultSource;
  kill(): void;
}

/** As a `Destination`, it takes what handlers print. */
export interface RunnerOptions extends Destination {
  /** The Node flags for a host, each as one word. */
  getFlags: () => readonly string[];
  resourceLimits?: ResourceLimits;
  /** pm2's log files, for a rescue, which cannot find them itself. */
  logFiles?: LogFiles;
}

export function describeDeath(message: string): ErrorInfo {
  return { name: 'Error', message, code: 'ERR_LASTRITES_CRASHED' };
}

export function crashWith(error: ErrorInfo): Reply {
  return { status: 'crashed', error, endedAt: clock.now() };
}

/** Stands in where the system refuses a runner, so that the refusal is a handler's failure. */
export function createRefusedRunner(error: ErrorInfo): Runner {
  const reply = Promise.resolve(crashWith(error));
  return {
    started: reply,
    died: reply.then(() => error),
    gone: reply.then(() => error),
    send: () => reply,
    locate: () => Promise.resolve(undefined),
    takeResultSource: () => ({}),
    callExitListeners() {},
    exitListenersResult: { saved: [] },
    kill() {},
  };
}

/** A request that could not be sent, though the host is alive. */
export function failToSend(error: unknown, part?: number): Reply {
  return failWith(createCloneError(part === undefined ? 'The `data`' : `Part ${part}`, error));
}
