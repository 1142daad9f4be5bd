import { os } from '../runtime/builtins.js';
import type { Heartbeat } from './heartbeat.js';

const WANTED = 0;
const WATCHED = 1;
const ARRIVED = 2;
const ARRIVED_AT = 0;
const SENT_TO_GROUP_AT = 1;

/** How long to wait for the watchdog to stop listening. It needs under 1 ms unless starved of CPU. */
const RELEASE_MS = 1000;
/** Launchers deliver one Ctrl+C twice within moments. A later one is a person's impatience. */
const REPEAT_MS = 500;

export interface Arrival {
  signal: NodeJS.Signals;
  at: number;
}

/**
 * What the main thread and the watchdog share about signals: which the watchdog should listen for,
 * which it does listen for, and the first that came. A set of signals has one bit for each number.
 */
export class SignalState {
  readonly buffer: SharedArrayBuffer;
  readonly #cells: Int32Array;
  readonly #times: Float64Array;
  readonly #heartbeat: Heartbeat;

  constructor(heartbeat: Heartbeat, buffer = new SharedArrayBuffer(32)) {
    this.#heartbeat = heartbeat;
    this.buffer = buffer;
    this.#cells = new Int32Array(buffer, 0, 4);
    this.#times = new Float64Array(buffer, 16, 2);
  }

  /** The signal that the watchdog has heard, until the main thread arms the watchdog for the exit. */
  get pending(): Arrival | undefined {
    if (this.#heartbeat.isArmed) return undefined;
    const [signal] = listSignals(Atomics.load(this.#cells, ARRIVED));
    return signal && { signal, at: this.#times[ARRIVED_AT] as number };
  }

  set pending(arrival: Arrival | undefined) {
    if (arrival) this.#times[ARRIVED_AT] = arrival.at;
    Atomics.store(this.#cells, ARRIVED, arrival ? toBit(arrival.signal) : 0);
  }

  isWanted(signal: string): boolean {
    return (Atomics.load(this.#cells, WANTED) & toBit(signal)) !== 0;
  }

  isWatched(signal: string): boolean {
    return (Atomics.load(this.#cells, WATCHED) & toBit(signal)) !== 0;
  }

  /** The process has signalled its own group, and so is about to receive that signal itself. */
  noteSentToGroup(at: number): void {
    this.#times[SENT_TO_GROUP_AT] = at;
  }

  /** Whether a SIGINT at `now` is a further Ctrl+C, in a shutdown that began at `since`. */
  isFurtherPress(now: number, since: number): boolean {
    return now - Math.max(since, this.#times[SENT_TO_GROUP_AT] as number) >= REPEAT_MS;
  }

  /**
   * On the main thread. A signal has its default action back only once no thread watches it, and
   * the caller may be about to rely on that, so a removal waits for the watchdog.
   */
  setWanted(signal: string, isWanted: boolean, wakeWatchdog: () => void): void {
    const bit = signal === 'all' ? ~0 : toBit(signal);
    const before = isWanted
      ? Atomics.or(this.#cells, WANTED, bit)
      : Atomics.and(this.#cells, WANTED, ~bit);
    if (Boolean(before & bit) === isWanted) return;
    wakeWatchdog();
    for (let watched; !isWanted && (watched = Atomics.load(this.#cells, WATCHED)) & bit;)
      if (Atomics.wait(this.#cells, WATCHED, watched, RELEASE_MS) === 'timed-out') return;
  }

  /** On the watchdog: `watch` is to hear exactly these signals from now on. */
  apply(watch: (signals: NodeJS.Signals[]) => void): void {
    // Mark the signals as watched, then read WANTED again. A removal in between is then either seen
    // here, or waits in `setWanted`.
    const marked = Atomics.load(this.#cells, WANTED);
    Atomics.or(this.#cells, WATCHED, marked);
    const wanted = marked & Atomics.load(this.#cells, WANTED);
    watch(listSignals(wanted));
    Atomics.store(this.#cells, WATCHED, wanted);
    Atomics.notify(this.#cells, WATCHED);
  }

  /** The watchdog's thread has ended. */
  clearWatched(): void {
    Atomics.store(this.#cells, WATCHED, 0);
  }
}

/** 0 for a name that is no signal on this platform. */
function toBit(name: string): number {
  const number = os.constants.signals[name as NodeJS.Signals] as number | undefined;
  return number !== undefined && number < 32 ? 1 << number : 0;
}

function listSignals(bits: number): NodeJS.Signals[] {
  if (bits === 0) return [];
  const names = Object.keys(os.constants.signals) as NodeJS.Signals[];
  return names.filter((name) => toBit(name) & bits);
}
