// The messages between a pool and the thread or child process that hosts its handlers.
import type { MessagePort } from 'node:worker_threads';
import type { ModuleRef, Reason, Signature } from '../plan/types.js';
import type { Result } from '../run/ports.js';
import type { ErrorInfo } from '../runtime/error-info.js';
import type { Fd } from '../runtime/output.js';
import type { EnvChanges } from './host-environment.js';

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
  /** Set for `afterDeath`: how long a child goes on with it once its parent is gone. */
  afterDeathMs?: number;
}

export type HostRequest = (
  | { type: 'load'; module: ModuleRef }
  | RunRequest
  /** After a handler's last part. */
  | { type: 'finish' }
) & { env?: EnvChanges };

/** A child's first message under `afterDeath`: what to run if the parent dies first. */
export interface StandbyRequest {
  type: 'standby';
  run: RunRequest;
  env: EnvChanges;
}

export interface Reply extends Result {
  /** The host has work or `exit` listeners of this handler's, so it must not serve another. */
  isSpent?: boolean;
}

/** A copy of a reply, left where the watchdog can read it if the main thread cannot. */
export interface ResultCopy extends AttemptId {
  result: Result;
}

/** Where to read a `ResultCopy`. A thread's port is handed over once, with its first handler. */
export type ResultSource = { threadId: number; port?: MessagePort } | { fd?: number };

/** A thread's first task. */
export interface Attach {
  type: 'attach';
  port: MessagePort;
  resultPort: MessagePort;
  /** Indexed by `Cell`. */
  cells: Int32Array;
}

export const Cell = {
  /** Set once the thread is on its way out. Released copies read this one, so it comes first. */
  ending: 0,
  /** How many notices the owner has yet to read. */
  backlog: 1,
  /** Set while a module's code is running, or may be. */
  atWork: 2,
  /** Set once the thread has loaded a native addon. */
  hasAddon: 3,
} as const;

/** What a thread tells its owner unasked. */
export type Notice = { fd: Fd; chunk: string | Uint8Array } | { crash: ErrorInfo };

/** A child's messages are wrapped, since the handler and `node --watch` can send their own. */
export interface ChildMessage {
  lastrites: Reply;
}

/** A child's descriptors beyond the usual four. */
export const ChildFd = {
  /** A socket that closes when its parent is gone. */
  lifeline: 4,
  /** An unlinked file for its `ResultCopy`. */
  result: 5,
  /** The parent's own stdout and stderr, for when the parent can pass nothing on. */
  1: 6,
  2: 7,
} as const;

/** What the parent writes to the lifeline. */
export const Lifeline = { locate: '?', writeDirectly: '!' } as const;

/** Indexes the numbers that a child's main thread shares with its guard. */
export const GuardCell = {
  /** How long the child outlives its parent. */
  afterDeathMs: 0,
  /** Set once output is to go to the parent's own descriptors. */
  isDirect: 1,
} as const;

/** Carries `afterDeathMs` to a child, which needs it before it has read any message. */
export const AFTER_DEATH_VARIABLE = 'LASTRITES_AFTER_DEATH_MS';
