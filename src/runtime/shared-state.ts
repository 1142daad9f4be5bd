// What all instances in a process share, including those of another copy of the package. That copy
// may be another version, so fields and cells can be added here but never changed.

export const EXIT_TIMEOUT = 124;
export const EXIT_SIGINT = 130;

/** How likely it is that `process.exit()` would hang, as it waits for every thread. */
export const Risk = {
  none: 0,
  /** Work of an unknown kind was abandoned. */
  suspected: 1,
  /** A thread or a file request is known to be outstanding. */
  seen: 2,
} as const;
export type Risk = (typeof Risk)[keyof typeof Risk];

export interface Peer {
  /** The process is going to end: finish a run in progress, or with `always`, start one. */
  join(always: boolean): void;
  /** Somebody has called `process.exit()`: hand the rest of the run to the watchdog. */
  prepareExit?(): void;
}

export interface CallEnd {
  /** Answers the watchdog's calls that are waiting. */
  answer(): void;
  /** Called through the inspector: parks the main thread until this turn is over. */
  hold?(turn: number): void;
  /** Whether a `process.exit()` is waiting for this watchdog. */
  isAwaited(): boolean;
}

/** Told of a signal that the process sends itself or its group. Returns whether it is a trigger. */
export type SelfSignalWatcher = (signal: string, isToGroup: boolean) => boolean;

interface SharedState {
  cells: Int32Array;
  peers: Set<Peer>;
  /** Used only by the first release, whose copies expect the field to exist. */
  bridges: object[];
  /** The main thread's end of each watchdog's calls. A watchdog knows its own by the index. */
  callEnds?: (CallEnd | undefined)[];
  /** An instance is ending the process, so the `exit` event is no news to the others. */
  isLeaving: boolean;
  /** The exit after a rescue has begun. It can be asked for twice: by a call, and by `release()`. */
  isRescued: boolean;
  printedCrashes: Set<unknown>;
  /** Once the `exit` event has begun: the listeners that have yet to be called. */
  exitListeners?: Function[];
  /** An uncaught error that Node has yet to print. */
  fatal?: { error: unknown };
  /** One of our own listeners is running, so what starts now is not the application's work. */
  isDelivering?: boolean;
  /** The main thread is in the loop in which it answers the watchdogs. */
  isParked?: boolean;
  /** Set once `process.kill` is intercepted. */
  selfSignalWatchers?: SelfSignalWatcher[];
  /** The signal that is being emitted is one that the process sent itself. */
  isSelfSent?: boolean;
  /** Our pending timers, so that a report does not take them for the application's. */
  ourTimers?: Set<NodeJS.Timeout>;
}

export const SHARED_STATE_KEY = 'lastrites.commons';

export function getSharedState(): SharedState {
  const key = Symbol.for(SHARED_STATE_KEY);
  if (!(key in globalThis)) {
    const value: SharedState = {
      cells: new Int32Array(new SharedArrayBuffer(64)),
      peers: new Set(),
      bridges: [],
      isLeaving: false,
      isRescued: false,
      printedCrashes: new Set(),
    };
    Object.defineProperty(globalThis, key, { value });
  }
  return Reflect.get(globalThis, key) as SharedState;
}

export function getCallEnds(): (CallEnd | undefined)[] {
  return (getSharedState().callEnds ??= []);
}

export function getOurTimers(): Set<NodeJS.Timeout> {
  return (getSharedState().ourTimers ??= new Set());
}

/** Marks the work that `action` starts as ours, so that it is not waited for as a listener's. */
export function runAsOurs<Value>(action: () => Value): Value {
  const shared = getSharedState();
  const { isDelivering } = shared;
  shared.isDelivering = true;
  try {
    return action();
  } finally {
    shared.isDelivering = isDelivering;
  }
}

// The indexes into `cells`. The classes below are views of them, for the main thread and every watchdog.
const PENDING = 0;
const CODE = 1;
const RISK = 2;
const RELEASED = 3;
const CALLS = 4;
const SESSIONS = 5;

/** Counts the runs that must finish before the process ends. */
export class PendingRuns {
  readonly #cells: Int32Array;

  constructor(cells: Int32Array) {
    this.#cells = cells;
  }

  /** More than 0 while the process is ending. */
  get count(): number {
    return Atomics.load(this.#cells, PENDING);
  }

  enter(): void {
    Atomics.add(this.#cells, PENDING, 1);
  }

  /** Returns whether this was the last run, whose owner then ends the process. */
  finish(): boolean {
    return Atomics.sub(this.#cells, PENDING, 1) <= 1;
  }
}

/** How the process is to end: the gravest exit code, and the highest risk, of all its runs. */
export class Verdict {
  readonly #cells: Int32Array;

  constructor(cells: Int32Array) {
    this.#cells = cells;
  }

  get code(): number {
    return Atomics.load(this.#cells, CODE);
  }

  get risk(): Risk {
    return Atomics.load(this.#cells, RISK) as Risk;
  }

  note(code: number, risk: Risk): void {
    this.#raise(CODE, code, weighCode);
    this.#raise(RISK, risk, Number);
  }

  #raise(cell: number, value: number, weigh: (value: number) => number): void {
    let seen = Atomics.load(this.#cells, cell);
    while (weigh(value) > weigh(seen)) {
      seen = Atomics.compareExchange(this.#cells, cell, seen, value);
    }
  }
}

/** How the watchdogs wake a parked main thread for a call, and let it go in the end. */
export class Parking {
  readonly #cells: Int32Array;

  constructor(cells: Int32Array) {
    this.#cells = cells;
  }

  /** How many calls the watchdogs have announced. */
  get calls(): number {
    return Atomics.load(this.#cells, CALLS);
  }

  /** Whether the last watchdog is done, so that a main thread which lost its run may exit. */
  get isReleased(): boolean {
    return Atomics.load(this.#cells, RELEASED) === 1;
  }

  announceCall(): void {
    Atomics.add(this.#cells, CALLS, 1);
    Atomics.notify(this.#cells, CALLS);
  }

  awaitCall(seen: number, ms: number): void {
    Atomics.wait(this.#cells, CALLS, seen, ms);
  }

  release(): void {
    Atomics.store(this.#cells, RELEASED, 1);
    Atomics.notify(this.#cells, RELEASED);
  }
}

/** Counts the watchdogs' inspector sessions with the main thread, which Node mentions at exit. */
export class InspectorSessions {
  readonly #cells: Int32Array;

  constructor(cells: Int32Array) {
    this.#cells = cells;
  }

  get isAnyOpen(): boolean {
    return Atomics.load(this.#cells, SESSIONS) > 0;
  }

  count(change: 1 | -1): void {
    Atomics.add(this.#cells, SESSIONS, change);
  }
}

/** The order of the exit code's rules; any other code is the application's own. */
function weighCode(code: number): number {
  return { 0: 0, 1: 1, [EXIT_TIMEOUT]: 2, [EXIT_SIGINT]: 4 }[code] ?? 3;
}
