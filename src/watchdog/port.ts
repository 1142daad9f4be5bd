// All that an instance asks of its watchdog, and the stand-in for where it has none.
import type { Cause, Handler } from '../plan/types.js';
import type { ProgressEntry } from '../run/progress.js';
import { getSharedState, PendingRuns, type Risk } from '../runtime/shared-state.js';
import { awaitHandovers } from './calls.js';
import { Heartbeat, type RunOwner } from './heartbeat.js';
import { LastResort } from './last-resort.js';
import { SignalState } from './signal-state.js';

export interface RunTimes {
  startedAt: number;
  heardAfter?: number;
}

/** A method that writes to the journal never returns if the watchdog has taken the run. */
export interface Watchdog {
  readonly owner: RunOwner;
  readonly signals: SignalState;
  ready(): Promise<void>;
  add(handler: Handler): void;
  remove(handler: Handler): void;
  /** Starts or stops the watchdog's own listening for a signal. */
  hear(signal: string, isWanted: boolean): void;
  /**
   * Turns off stall detection and the last resort: a test may block for long, or mock
   * `process.exit`.
   */
  yieldToTests(): void;
  /** Returns the function that records the run's progress. */
  recordStart(handlers: Handler[], cause: Cause, times: RunTimes): (entry: ProgressEntry) => void;
  /** The process is ending. Counts the run as pending, and has the watchdog enforce the deadline. */
  arm(deadline: number): void;
  /** Sends the watchdog new copies of the `data` values, in case it cannot ask for them later. */
  sendValues(): void;
  recordStage(stage: 'finished' | 'counted'): void;
  /** The run is pending no longer. Returns whether no other is. */
  finishRun(): boolean;
  /** Beats the heartbeat. If the watchdog has taken the run, parks this thread and never returns. */
  beatOrPark(): void;
  /** Starts the killer, since the exit stops the watchdog before it joins threads that may hang. */
  startLastResort(): void;
  /** As `LastResort#guardExit`. */
  guardExit(risk: Risk, deadline: number): void;
  /** Inside `process.exit()`: gives up the rest of the run. */
  handOver(): void;
  /** Holds a `process.exit()` until every run in the process that was handed over has finished. */
  awaitHandovers(): void;
  stop(): Promise<void>;
}

/** For an instance off the main thread or in a host, where the process is not ours to end. */
export function createStandIn(): Watchdog {
  const heartbeat = new Heartbeat();
  const pendingRuns = new PendingRuns(getSharedState().cells);
  const ignore = (): void => {};
  return {
    owner: 'main',
    signals: new SignalState(heartbeat),
    ready: async () => {},
    add: ignore,
    remove: ignore,
    hear: ignore,
    yieldToTests: ignore,
    recordStart: () => ignore,
    arm: () => heartbeat.enter(pendingRuns),
    finishRun: () => heartbeat.finish(pendingRuns),
    sendValues: ignore,
    recordStage: ignore,
    beatOrPark: ignore,
    startLastResort: ignore,
    guardExit: (risk, deadline) => new LastResort().guardExit(risk, deadline),
    handOver: ignore,
    awaitHandovers,
    stop: async () => {},
  };
}
