import { os } from '../runtime/builtins.js';
import { clock, nextTurn } from '../runtime/clock.js';
import { getSharedState, runAsOurs } from '../runtime/shared-state.js';
import type { WatchdogClient } from '../watchdog/client.js';
import { SignalState, type Arrival } from '../watchdog/signal-state.js';
import { markAsOurs } from './own-listeners.js';
import { isInsideTestRunner, watchForNodeTest } from './test-runners.js';

/** The main thread's view of the signals that the watchdog hears before it does. */
export class EarlySignals {
  readonly state: SignalState;
  readonly #watchdog: WatchdogClient | undefined;
  #isEnding = false;
  #unwatchTests: (() => void) | undefined;

  constructor(watchdog: WatchdogClient | undefined) {
    this.#watchdog = watchdog;
    this.state = watchdog?.signals ?? new SignalState();
  }

  /** A signal that this thread has yet to take up. */
  get arrival(): Arrival | undefined {
    return this.#isEnding ? undefined : this.state.arrival;
  }

  /** Has the watchdog hear a signal for as long as that would start the run. */
  readonly update = (signal: string, startsRun: boolean): void => {
    const isWanted = startsRun && !isInsideTestRunner();
    this.#watchdog?.hear(signal, isWanted);
    if (isWanted && process.listenerCount('beforeExit', this.#stayForSignal) === 0)
      process.on('beforeExit', this.#stayForSignal);
  };

  /** Once node:test starts a test, which may well be long and synchronous, the watchdog stays out. */
  yieldToTests(): void {
    this.#unwatchTests = watchForNodeTest(() => {
      this.#watchdog?.ignoreStalls();
      for (const signal of Object.keys(os.constants.signals)) this.update(signal, false);
    });
  }

  noteEnding(): void {
    this.#isEnding = true;
  }

  /** Whether this thread is to force the exit for a SIGINT, in a run that began at `startedAt`. */
  isFurtherPress(startedAt: number, isFromSystem = false): boolean {
    if (getSharedState().isSelfSent) return false;
    // This thread may be hearing of it late. The watchdog knows when it came, and tells us.
    if (isFromSystem && this.#isEnding && this.state.isWatched('SIGINT')) return false;
    return this.state.isFurtherPress(clock.now(), startedAt);
  }

  dispose(): void {
    this.#unwatchTests?.();
    process.off('beforeExit', this.#stayForSignal);
  }

  /** Node ends a program that has run out of work without looking for a signal. One more turn does. */
  readonly #stayForSignal = markAsOurs((): void => {
    if (this.arrival) void runAsOurs(nextTurn);
  });
}
