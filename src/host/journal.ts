// What passes between the main thread and its watchdog.
import type { MessagePort, ResourceLimits } from 'node:worker_threads';
import type { Payload, Policy, Reason, Step } from '../plan/types.js';
import type { ErrorInfo } from '../run/error-info.js';
import type { HandlerReport, Outcome, Report } from '../run/report.js';
import type { Risk } from './commons.js';
import type { Outlets } from './publish.js';

export interface WatchdogData {
  journal: MessagePort;
  pulse: Int32Array;
  tally: Int32Array;
  /** The index of this instance's bridge in the commons. */
  bridge: number;
  stallTimeout: number;
  outlets: Outlets;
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
export interface Bridge {
  /** Terminates the handlers that the main thread started, and passes on their output. */
  halt(): Risk;
  /** Answers with a `payload` entry. */
  sendPayload(id: number): void;
  judge(outcome: Omit<Outcome, 'reason'>): Report;
  /** Calls the reporter function and the `end` listeners. False if they have had their turn. */
  announce(report: Report): boolean;
  leave(): void;
}

const BEAT = 0;
const ARMED = 1;
const TAKEN = -1;

/** How often a healthy main thread beats while the process is ending. */
export const BEAT_INTERVAL = 50;

/** How often it beats before that, under `stallTimeout`. */
export function getStallInterval(stallTimeout: number): number {
  return Math.min(Math.max(stallTimeout / 8, 5), 1000);
}

/**
 * The main thread's heartbeat, which is also the lock on the run: the watchdog takes the run by
 * swapping the very count that it last saw, so either a beat succeeds or the takeover does.
 */
export class Pulse {
  readonly cells: Int32Array;

  constructor(cells: Int32Array = new Int32Array(new SharedArrayBuffer(8))) {
    this.cells = cells;
  }

  get count(): number {
    return Atomics.load(this.cells, BEAT);
  }

  get isArmed(): boolean {
    return Atomics.load(this.cells, ARMED) === 1;
  }

  /** Returns whether the main thread still owns the run. */
  beat(): boolean {
    const { count } = this;
    return count !== TAKEN && this.#swap(count, (count + 1) % 2 ** 30);
  }

  /** Returns whether the watchdog now owns it. */
  take(count: number): boolean {
    return this.#swap(count, TAKEN);
  }

  arm(): void {
    Atomics.store(this.cells, ARMED, 1);
    Atomics.notify(this.cells, ARMED);
  }

  /**
   * Blocks, without a single wake-up, until the process starts to end, and then for one interval
   * more: most shutdowns are over by then, and are quicker if this thread has not stirred.
   */
  awaitArming(): void {
    Atomics.wait(this.cells, ARMED, 0);
    Atomics.wait(this.cells, ARMED, 1, BEAT_INTERVAL / 2);
  }

  #swap(from: number, to: number): boolean {
    return Atomics.compareExchange(this.cells, BEAT, from, to) === from;
  }
}
