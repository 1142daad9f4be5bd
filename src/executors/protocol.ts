// The messages between a pool and the thread or child process that hosts its handlers.
import type { MessagePort } from 'node:worker_threads';
import type { ModuleRef, Reason, Signature } from '../plan/types.js';
import type { Result } from '../run/ports.js';
import type { ErrorInfo } from '../runtime/error-info.js';
import type { Fd } from '../runtime/output.js';

export type HostRequest =
  | { type: 'load'; module: ModuleRef }
  | {
      type: 'run';
      module: ModuleRef;
      signature: Signature;
      reason: Reason<ErrorInfo>;
      attempt: number;
      deadline: number;
      data: unknown;
      /** Gets a copy of the reply, for the watchdog to read if the main thread cannot. */
      witness?: MessagePort;
    };

export interface Reply extends Result {
  /** The handler left work behind that could harm the next one on its thread. */
  isSpent?: boolean;
}

/** A thread's first task. */
export interface Attach {
  type: 'attach';
  port: MessagePort;
  /** How many notices the owner has yet to read. */
  backlog: Int32Array;
  /** For the thread to set if it ends of its own accord. */
  ending: Int32Array;
}

/** What a thread tells its owner unasked. */
export type Notice = { fd: Fd; chunk: string | Uint8Array } | { crash: ErrorInfo };

/** A child's messages are wrapped, since the handler and `node --watch` can send their own. */
export interface ChildMessage {
  lastrites: Reply;
}

/** The child's end of a socket that closes when its parent is gone. */
export const LIFELINE_FD = 4;
