// The messages between a pool and the thread or child process that hosts its handlers.
//
// A host is read from disk as it starts, so after an `npm install` under a running application it
// can be newer than its pool. Add to these messages, and rename nothing in them.
import type { MessagePort } from 'node:worker_threads';
import type { ModuleRef, Payload, Reason, Signature } from '../plan/types.js';
import type { ExitListenersResult, Result } from '../run/ports.js';
import type { ErrorInfo } from '../runtime/error-info.js';
import type { Fd } from '../runtime/output.js';
import type { EnvChanges } from './host-environment.js';
import type { Surroundings } from './surroundings.js';

/** Tells one attempt from every other in the process. */
export interface AttemptId {
  id: number;
  attempt: number;
  part?: number;
}

export interface RunRequest extends AttemptId {
  type: 'run';
  module: ModuleRef;
  signature: Signature;
  reason: Reason<ErrorInfo>;
  deadline: number;
  data: unknown;
  buffers?: Payload['buffers'];
  port?: Payload['port'];
  /** For a child: the serialized data, or its length in bytes if it is in the child's data file. */
  encoded?: Uint8Array | number;
  /** Set for `afterDeath`: how long a child goes on with it once its parent is gone. */
  afterDeathMs?: number;
  /** For a child: what the application has changed since the last request. */
  surroundings?: Surroundings;
}

export type HostRequest = ({ type: 'load'; module: ModuleRef } | RunRequest) & { env?: EnvChanges };

/**
 * What a thread is told on its own port and not through piscina, so that it arrives even while a
 * request is open. `finish` has it call the `exit` listeners of a module that has saved parts.
 */
export type Order = 'finish' | 'stop';

/** A child's first message under `afterDeath`: what to run if the parent dies first. */
export interface StandbyRequest {
  type: 'standby';
  run: RunRequest;
  env: EnvChanges;
}

/** How any thread can end the child that stands by for an `afterDeath` handler. */
export interface StandbyChild {
  pid: number;
  /** The parent's descriptor for `ChildFd.lifeline`. */
  lifeline?: number;
}

export interface Reply extends Result {
  /** The host has work or `exit` listeners of this handler's, so it must not serve another. */
  isSpent?: boolean;
  /** In the reply to a load: the module has added `exit` listeners. */
  hasExitListeners?: boolean;
}

/** A copy of a reply, left where the watchdog can read it if the main thread cannot. */
export interface ResultCopy extends AttemptId {
  result: Result;
}

/**
 * Where to read a `ResultCopy`. A thread's port is handed over once, with its first handler. A
 * child's output is to be read from its `spools`.
 */
export type ResultSource =
  { threadId: number; port?: MessagePort } | { fd?: number; spools?: [out: number, err: number] };

/** A thread's first task. */
export interface Attach {
  type: 'attach';
  port: MessagePort;
  resultPort: MessagePort;
  /** Indexed by `Cell`. */
  cells: Int32Array;
}

export const Cell = {
  /**
   * Set once the thread is on its way out. Earlier releases in the same process read this cell, so
   * it must stay first.
   */
  ending: 0,
  /** How many notices the owner has yet to read. */
  backlog: 1,
  /** Set while a module's code is running, or may be. */
  atWork: 2,
  /** Set once the thread has loaded a native addon. */
  hasAddon: 3,
} as const;

/** What a thread tells its owner unasked. */
export type Notice =
  { fd: Fd; chunk: string | Uint8Array } | { crash: ErrorInfo } | { finish: ExitListenersResult };

/** A child's messages are wrapped, since the handler and `node --watch` can send their own. */
export interface ChildMessage {
  /** `crash` is what is about to end it between two requests. */
  lastrites: Reply | ExitListenersResult | { crash: ErrorInfo };
}

/** A child's descriptors beyond the usual four. */
export const ChildFd = {
  /** A socket that closes when its parent is gone. */
  lifeline: 4,
  /** An unlinked file for its `ResultCopy` and its `ExitListenersResult`. */
  result: 5,
  /** An unlinked file with large `data`. */
  data: 6,
  /** The rest are for stdout and stderr, and only there if `SPOOL_VARIABLE` is set. */
  readEnd: { 1: 7, 2: 8 },
  spool: { 1: 9, 2: 10 },
  /**
   * The application's own stdout and stderr, for when the application is no longer there to pass
   * the output on.
   */
  own: { 1: 11, 2: 12 },
} as const;

/** What a child's guard writes to the lifeline when there is output to take. All else is a stack. */
export const OUTPUT_WAITING = '\0';

/** Written to the lifeline, it has the guard end the child's group. All else asks for the stack. */
export const END_GROUP = '!';

/** What a child's main thread shares with its guard. */
export interface GuardData {
  /** Indexed by `GuardCell`. */
  cells: Int32Array;
  hasSpools: boolean;
}

export const GuardCell = {
  /** How long the child outlives its parent. */
  afterDeathMs: 0,
  /** The number of the last `GuardOrder` that has been carried out. */
  done: 1,
} as const;

/** `collect` puts all output so far in the spools. `deliver` also writes it out, for a dead parent. */
export interface GuardOrder {
  type: 'collect' | 'deliver';
  number: number;
}

/** systemd signals every process of a service at once. It is for the parent to end a child. */
export const IGNORED_SIGNALS = ['SIGINT', 'SIGTERM', 'SIGHUP', 'SIGQUIT', 'SIGUSR2'];

/** Carries `afterDeathMs` to a child, which needs it before it has read any message. */
export const AFTER_DEATH_VARIABLE = 'LASTRITES_AFTER_DEATH_MS';

/** Tells a child that its output goes through spools. */
export const SPOOL_VARIABLE = 'LASTRITES_SPOOLS';
