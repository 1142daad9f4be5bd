import type { MessagePort, Transferable } from 'node:worker_threads';

/** Why the cleanup runs. */
export type Reason<Failure = unknown> =
  | { type: 'signal'; signal: NodeJS.Signals }
  | { type: 'crash'; error: Failure }
  | { type: 'event'; event: string }
  | { type: 'manual' }
  | { type: 'stall' };

/** The one argument of every handler, function or module. */
export interface HandlerContext<Data = unknown> {
  reason: Reason;
  /** What the `data` option gave. */
  data: Data;
  /** Aborted at the handler's timeout. A module is terminated at most 100 ms later. */
  signal: AbortSignal;
  /** Milliseconds until that timeout. It works inside a busy loop. */
  timeLeft: () => number;
  /** 1 for the first. */
  attempt: number;
  /** With `parts`: the index of the item in `data`. */
  part?: number;
}

/** The context of a module that is only ever registered with `parts`. */
export interface PartContext<Data = unknown> extends HandlerContext<Data> {
  /** The index of the item in `data`. */
  part: number;
}

export type HandlerFunction<Data = unknown> = (context: HandlerContext<Data>) => unknown;

/** `Symbol.for`, because `drain` is bundled apart from the core and both must see one symbol. */
export const IS_IDLE = Symbol.for('lastrites.isIdle');

/** On the handler that `drain` returns: its `delay`. */
export const DELAY = Symbol.for('lastrites.delay');

/** What `drain` returns. If the event loop stops while it is idle, its handler has succeeded. */
export type IdlePromise = Promise<void> & { [IS_IDLE]?: () => boolean };

export type Where = 'main' | 'thread' | 'process';

/** A registered handler, as `handlers()` lists it. */
export interface HandlerInfo {
  name: string;
  phase: number;
  where: Where;
  /** Per attempt. `Infinity` means all of the phase's time. */
  timeout: number;
  retries: number;
  retryDelay: number;
  on?: readonly string[];
  terminate: boolean;
  reserve?: number;
  afterDeath?: boolean;
  needs?: readonly string[];
}

export interface ModuleRef {
  url: string;
  export: string;
}

/** What a handler is called with. The compatible entry points pass no context. */
export type Signature = 'context' | 'data' | 'none';

/** All of a handler that can cross to another thread. */
export interface Step extends HandlerInfo {
  id: number;
  signature: Signature;
  module?: ModuleRef;
  registeredAt?: string;
  /** The handlers that `needs` named when this one was registered. */
  needIds?: readonly number[];
  /** `live` data and `parts` come from a function or a getter, so only the main thread can produce them. */
  source: 'none' | 'value' | 'live' | 'parts';
}

export interface Payload {
  data: unknown;
  transfer: readonly Transferable[];
  /** For a module: roughly the bytes that a copy takes. */
  size?: number;
  /** For a child: the Buffers and DOMExceptions in `data`, whose class has to be restored. */
  buffers?: readonly object[];
  /** In place of `data`, on its way through the watchdog: a port with it as the one message. */
  port?: MessagePort;
  /** In place of `data`, on its way through the watchdog to a child: its serialized bytes. */
  encoded?: Uint8Array;
}

/** An item of `parts` that has been pulled. */
export interface Part {
  /** How many items there are in all, if the source is an array. */
  total?: number;
}

/** The items of a handler's `parts`, for one run. Indexes are asked for in ascending order. */
export interface PartSource {
  /** Pulls the item unless it has been. `undefined` is the end; what the iterable throws is thrown. */
  get(index: number): Part | undefined | Promise<Part | undefined>;
  read(index: number): Payload | Promise<Payload>;
  /** The item will not be read again. */
  release(index: number): void;
  /** No more items are wanted. */
  close(): void;
}

export interface Handler {
  step: Step;
  fn?: (...args: never[]) => unknown;
  /**
   * Reads the `data` option, once per attempt, as it starts. A non-terminating handler is told the
   * delivery that it runs for.
   */
  read: (delivery?: Cause) => Payload | Promise<Payload>;
  parts?: PartSource;
}

/** A reason, with the process event that delivered it. */
export interface Cause {
  reason: Reason;
  trigger?: string;
  argument?: unknown;
  /** It is a signal from the system, and not one that the program has merely emitted. */
  isFromSystem?: boolean;
}

/** How a run schedules its handlers. */
export interface Schedule {
  timeout: number;
  onError: 'continue' | 'stop';
  /** Hold time back for the later phases. */
  sharesDeadline: boolean;
  /**
   * `staggered` lets promises settle between the starts of two functions, so that one that has
   * finished is on record before the next can block the thread. `together` starts a phase in one
   * synchronous go, and `serial` one handler at a time.
   */
  order: 'staggered' | 'together' | 'serial';
}
