// What passes between the main thread and its watchdog.
import type { MessagePort, ResourceLimits } from 'node:worker_threads';
import type { ExitListenersState } from '../executors/exit-listeners.js';
import type { AttemptId, ResultSource, StandbyChild } from '../executors/protocol.js';
import type { Report } from '../plan/report-types.js';
import type { Part, Payload, Schedule, Reason, Step } from '../plan/types.js';
import type { ReportTargets } from '../report/publish.js';
import type { Outcome } from '../run/outcome.js';
import type { Call, Result } from '../run/ports.js';
import type { ProgressEntry } from '../run/progress.js';
import type { ErrorInfo } from '../runtime/error-info.js';
import type { HostFiles } from '../runtime/host-files.js';
import type { LogFiles } from '../runtime/stdio.js';

export interface WatchdogData {
  journal: MessagePort;
  heartbeat: Int32Array;
  /** The `cells` of the shared state. */
  sharedCells: Int32Array;
  /** The buffer of a `SignalState`. */
  signals: SharedArrayBuffer;
  /** The buffer of a `LastResort`. */
  lastResort: SharedArrayBuffer;
  /** This instance's index in the shared state's `callEnds`. */
  index: number;
  schedule: Schedule;
  stallTimeout: number;
  targets: ReportTargets;
  /** Whether `reporter` is a function, which only the main thread can call. */
  hasCustomReporter: boolean;
  maxThreads?: number;
  resourceLimits?: ResourceLimits;
  logFiles: LogFiles;
}

/** What the watchdog posts to the main thread. It arrives only while that event loop turns. */
export type WatchdogNotice = 'ready' | 'force';

/** The main thread's record of the run. The watchdog reads it only when that thread goes quiet. */
export type Entry =
  | { type: 'environment'; env: NodeJS.ProcessEnv; flags: readonly string[]; files: HostFiles }
  | { type: 'standby'; id: number; child?: StandbyChild }
  | { type: 'add'; steps: Step[] }
  | { type: 'remove'; id: number }
  | { type: 'value'; id: number; payload: Payload }
  | {
      type: 'start';
      reason: Reason<ErrorInfo>;
      trigger?: string;
      startedAt: number;
      heardAfter?: number;
    }
  | { type: 'ending'; deadline: number; ownCode: number; schedule: Schedule }
  | ProgressEntry
  | ({ type: 'dispatch'; source: ResultSource } & AttemptId)
  | { type: 'underTest' }
  | { type: 'finished' }
  | { type: 'counted' }
  | { type: 'answer'; serial: number; value?: unknown; error?: ErrorInfo };

/** What the watchdog can have the main thread do once that has lost the run. */
export interface MainThreadCalls {
  /**
   * Terminates the main thread's runners, except those of `spared`. Returns whether any thread is
   * busy.
   */
  halt(spared: number[]): boolean;
  /** Reads a handler's data, or one of its parts. */
  read(id: number, part?: number): Payload;
  pullPart(id: number, part: number): Part | undefined;
  releasePart(id: number, part: number): void;
  pollExitListeners(id: number): ExitListenersState;
  closeParts(id: number): void;
  readEnv(): NodeJS.ProcessEnv;
  ping(): void;
  callFunction(id: number, call: Omit<Call, 'reason'>): Result;
  judge(outcome: Omit<Outcome, 'reason'>): Report;
  /** Calls the reporter function and the `end` listeners. False if they have had their turn. */
  announce(report: Report): boolean;
  /** Lets the `process.exit()` that is waiting go on. */
  resume(): void;
  /** Ends the process from wherever the main thread is. */
  exit(): void;
}

/**
 * Which calls run the user's code. Those have a time at which they are cut off, and a
 * `process.exit()` inside one throws.
 */
export const RUNS_USER_CODE: Record<keyof MainThreadCalls, boolean> = {
  read: true,
  pullPart: true,
  closeParts: true,
  callFunction: true,
  judge: true,
  announce: true,
  halt: false,
  releasePart: false,
  pollExitListeners: false,
  readEnv: false,
  ping: false,
  resume: false,
  exit: false,
};

/** A call from the watchdog to the main thread, which answers with an `answer` entry. */
export interface MainThreadCall {
  serial: number;
  name: keyof MainThreadCalls;
  args: unknown[];
  /** When it is cut off, if it is still running. */
  cutAt: number;
}
