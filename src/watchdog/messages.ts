// What passes between the main thread and its watchdog.
import type { MessagePort, ResourceLimits } from 'node:worker_threads';
import type { HandlerReport, Report } from '../plan/report-types.js';
import type { Payload, Policy, Reason, Step } from '../plan/types.js';
import type { ReportTargets } from '../report/publish.js';
import type { Outcome } from '../run/outcome.js';
import type { ErrorInfo } from '../runtime/error-info.js';
import { Risk } from '../runtime/shared-state.js';

export interface WatchdogData {
  journal: MessagePort;
  heartbeat: Int32Array;
  pendingRuns: Int32Array;
  /** The index of this instance's bridge in the shared. */
  bridge: number;
  stallTimeout: number;
  targets: ReportTargets;
  /** Whether `reporter` is a function, which only the main thread can call. */
  hasCustomReporter: boolean;
  maxThreads?: number;
  resourceLimits?: ResourceLimits;
}

/** The main thread's record of the run. The watchdog reads it only when that thread goes quiet. */
export type Entry =
  | { type: 'policy'; policy: Policy }
  | { type: 'environment'; env: NodeJS.ProcessEnv; execArgv: string[] }
  | { type: 'add'; steps: Step[] }
  | { type: 'remove'; id: number }
  | { type: 'value'; id: number; data: unknown }
  | { type: 'start'; reason: Reason<ErrorInfo>; trigger?: string; startedAt: number }
  | { type: 'ending'; deadline: number; ownCode: number }
  | { type: 'phase'; endsAt: number }
  | { type: 'attempt'; id: number; attempt: number; deadline: number; at: number }
  | { type: 'yield'; id: number }
  | { type: 'witness'; id: number; threadId: number; port: MessagePort }
  | { type: 'row'; id: number; row: HandlerReport }
  | { type: 'finished' }
  | { type: 'counted' }
  | { type: 'payload'; id: number; payload?: Payload; error?: ErrorInfo };

/** What the watchdog can have a stuck main thread do, through the inspector. */
export interface MainThreadCalls {
  /** Terminates the handlers that the main thread started, and passes on their output. */
  halt(): Risk;
  /** Answers with a `payload` entry. */
  sendPayload(id: number): void;
  judge(outcome: Omit<Outcome, 'reason'>): Report;
  /** Calls the reporter function and the `end` listeners. False if they have had their turn. */
  announce(report: Report): boolean;
  leave(): void;
}
