import type { MessagePort, Transferable } from 'node:worker_threads';
import type { Executors } from '../executors/executors.js';
import { chooseHostFlags, copyEnv } from '../executors/host-environment.js';
import type { Settings } from '../plan/options.js';
import { seal } from '../plan/payload/seal.js';
import type { Handler, Payload } from '../plan/types.js';
import { workerThreads } from '../runtime/builtins.js';
import { tryCall } from '../runtime/errors.js';
import { findHostFiles } from '../runtime/host-files.js';
import type { Entry } from './messages.js';

/** After this many entries the watchdog is woken to read them, or they would pile up for ever. */
const UNREAD_LIMIT = 256;
/** The largest `data` value that is copied before the trigger. */
const MAX_EARLY_BYTES = 2 ** 20;

export interface JournalOptions {
  settings: Settings;
  executors: Executors;
  isEnding(): boolean;
  /** Returns only if this thread still owns the run. */
  beatOrPark(): void;
  wakeWatchdog(): void;
}

/** The main thread's record of the plan and the run, from which the watchdog can go on. */
export class Journal {
  /** The handlers in the journal, by their id. */
  readonly handlers = new Map<number, Handler>();
  readonly #options: JournalOptions;
  #channel: { port1: MessagePort; port2: MessagePort } | undefined;
  #isOpen = false;
  #sentEnv: NodeJS.ProcessEnv | undefined;
  #count = 0;

  constructor(options: JournalOptions) {
    this.#options = options;
    options.executors.observer = {
      dispatch: ({ id, terminate }, { attempt, part }, runner) => {
        if (!this.#isOpen || !terminate) return;
        const source = runner.takeResultSource();
        const ports = 'port' in source && source.port ? [source.port] : [];
        this.record({ type: 'dispatch', id, attempt, part, source }, ports);
      },
      standby: ({ id }, child) => this.record({ type: 'standby', id, child }),
    };
  }

  /** `port1` is ours, and also carries the watchdog's calls. `port2` is the watchdog's. */
  get channel(): { port1: MessagePort; port2: MessagePort } {
    return (this.#channel ??= new workerThreads.MessageChannel());
  }

  /** Starts to record, with these handlers, unless it has started. The environment is renewed. */
  open(handlers: Handler[]): void {
    if (this.#sentEnv) this.#sendEnvironment();
    if (this.#isOpen) return;
    this.#isOpen = true;
    this.add(handlers);
  }

  close(): void {
    this.#isOpen = false;
    this.#channel?.port1.close();
  }

  /**
   * Returns only if this thread still owns the run. The second beat proves that the entry is in
   * the journal before any takeover, so a handler that starts here is never started there.
   */
  record(entry: Entry, transfer: readonly Transferable[] = []): void {
    if (!this.#isOpen) return;
    this.#options.beatOrPark();
    this.channel.port1.postMessage(entry, transfer);
    this.#options.beatOrPark();
    if (++this.#count % UNREAD_LIMIT === 0) this.#options.wakeWatchdog();
  }

  add(handlers: Handler[]): void {
    if (!this.#isOpen) return;
    if (!this.#sentEnv && handlers.some(({ step }) => step.module)) this.#sendEnvironment();
    this.record({ type: 'add', steps: handlers.map(({ step }) => step) });
    for (const handler of handlers) {
      const { step } = handler;
      this.handlers.set(step.id, handler);
      const child = this.#options.executors.findStandby(step);
      if (child) this.record({ type: 'standby', id: step.id, child });
      this.#sendValue(handler);
    }
  }

  remove({ step: { id } }: Handler): void {
    this.handlers.delete(id);
    this.record({ type: 'remove', id });
  }

  sendValues(): void {
    for (const handler of this.handlers.values()) this.#sendValue(handler);
  }

  #sendEnvironment(): void {
    const { executors, settings } = this.#options;
    if (this.#sentEnv && this.#sentEnv === executors.env) return;
    const env = (this.#sentEnv = executors.env ?? copyEnv());
    const flags = chooseHostFlags(settings.execArgv);
    this.record({ type: 'environment', env, flags, files: findHostFiles() });
  }

  #sendValue({ step, read }: Handler): void {
    if (!step.module || step.source !== 'value') return;
    // If it has become uncloneable since registration, the handler's own attempt will say so.
    tryCall(() => {
      const whole = { ...(read() as Payload), transfer: [] };
      // A copy that is made before the trigger stays for the life of the process.
      const isWanted = this.#options.isEnding() || this.#options.settings.stallTimeout !== Infinity;
      if (!isWanted && (whole.size ?? 0) > MAX_EARLY_BYTES) return;
      const payload = seal(whole, step);
      this.record({ type: 'value', id: step.id, payload }, payload.transfer);
    });
  }
}
