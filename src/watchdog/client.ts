import type { MessagePort, Transferable, Worker } from 'node:worker_threads';
import type { Settings } from '../plan/options.js';
import type { Handler, Payload, Step } from '../plan/types.js';
import type { ReportTargets } from '../report/publish.js';
import type { Observer } from '../run/ports.js';
import { timers, util, workerThreads } from '../runtime/builtins.js';
import { clock } from '../runtime/clock.js';
import { describeError } from '../runtime/error-info.js';
import { findWorker } from '../runtime/files.js';
import { getHelperOptions } from '../runtime/inspector.js';
import { warn } from '../runtime/output.js';
import { getSharedState, PendingRuns } from '../runtime/shared-state.js';
import { getStallInterval, Heartbeat } from './heartbeat.js';
import type { Entry, MainThreadCalls, WatchdogData } from './messages.js';

/** Most of what a thread costs at exit is unmapping its heap. */
const SMALL_HEAP = { maxYoungGenerationSizeMb: 1 };

/** The main thread's side of the watchdog: it keeps the journal and the heartbeat, and answers. */
export class WatchdogClient {
  readonly #settings: Settings;
  readonly #targets: ReportTargets;
  readonly #bridge: MainThreadCalls;
  readonly #file = findWorker('watchdog');
  readonly #heartbeat = new Heartbeat();
  /** The modules in the journal, whose data the watchdog may ask for. */
  readonly #modules = new Map<number, Handler>();
  #channel: { port1: MessagePort; port2: MessagePort } | undefined;
  #worker: Worker | undefined;
  #online: Promise<unknown> | undefined;
  #stallTimer: NodeJS.Timeout | undefined;
  /** Of the bridge in the shared, once the thread has been started. */
  #index = -1;
  #isRecording = false;
  #keepsValues = false;
  #hasSentEnvironment = false;
  /** The main thread has lost the run, and is acting for the watchdog. */
  #isServing = false;

  constructor(
    settings: Settings,
    targets: ReportTargets,
    bridge: Omit<MainThreadCalls, 'sendPayload'>,
  ) {
    this.#settings = settings;
    this.#targets = targets;
    this.#bridge = { ...bridge, sendPayload: (id) => this.#sendPayload(id) };
    if (settings.warm || settings.stallTimeout !== Infinity) this.#start();
    if (settings.stallTimeout === Infinity) return;
    // A stall gives no notice, so the journal has to be complete at all times.
    this.follow([]);
    this.keepValues();
    const interval = getStallInterval(settings.stallTimeout);
    this.#stallTimer = timers.setInterval(() => this.beat(), interval).unref();
  }

  async ready(): Promise<void> {
    this.#worker?.ref();
    await this.#online;
    this.#worker?.unref();
  }

  /** Starts the journal, if it has not started, with the handlers that are registered. */
  follow(handlers: Handler[]): void {
    if (this.#isRecording) return;
    this.#isRecording = true;
    this.record({ type: 'policy', policy: this.#settings.policy });
    this.add(handlers);
  }

  add(handlers: Handler[]): void {
    if (!this.#isRecording) return;
    const modules = handlers.filter(({ step }) => step.module);
    if (modules.length > 0 && !this.#hasSentEnvironment) {
      this.#hasSentEnvironment = true;
      this.record({ type: 'environment', env: { ...process.env }, execArgv: process.execArgv });
    }
    this.record({ type: 'add', steps: handlers.map(({ step }) => step) });
    for (const handler of modules) {
      this.#modules.set(handler.step.id, handler);
      if (this.#keepsValues) this.#sendValue(handler);
    }
  }

  remove({ step: { id } }: Handler): void {
    this.#modules.delete(id);
    this.record({ type: 'remove', id });
  }

  /** Gives the watchdog copies of the `data` values, in case it cannot ask for them later. */
  keepValues(): void {
    if (this.#keepsValues) return;
    this.#keepsValues = true;
    for (const handler of this.#modules.values()) this.#sendValue(handler);
  }

  /** The process is ending: from now on the watchdog holds it to its time. */
  arm(): void {
    this.#start();
    this.#heartbeat.arm();
  }

  /** Turns a run's progress into entries. */
  observe(): Observer {
    return {
      phaseStart: (endsAt) => this.record({ type: 'phase', endsAt }),
      attemptStart: ({ id }, { attempt, deadline }) =>
        this.record({ type: 'attempt', id, attempt, deadline, at: clock.now() }),
      // Only without a deadline does it matter which function holds the thread.
      attemptYield: ({ id }) => {
        if (this.#settings.policy.timeout === Infinity) this.record({ type: 'yield', id });
      },
      handlerEnd: ({ id }, row) => this.record({ type: 'row', id, row }),
    };
  }

  createWitness({ id, terminate }: Step, threadId: number): MessagePort | undefined {
    if (!this.#isRecording || !terminate) return undefined;
    const { port1, port2 } = new workerThreads.MessageChannel();
    this.record({ type: 'witness', id, threadId, port: port1 }, [port1]);
    return port2;
  }

  /**
   * Returns only if this thread still owns the run. The second beat proves that the entry is in
   * the journal before any takeover, so a handler that starts here is never started there.
   */
  record(entry: Entry, transfer: readonly Transferable[] = []): void {
    if (!this.#isRecording) return;
    this.beat();
    this.#open().port1.postMessage(entry, transfer);
    this.beat();
  }

  /** Returns only if this thread still owns the run. */
  beat(): void {
    if (this.#isServing || this.#heartbeat.beat()) return;
    // Back too late. The watchdog can still reach into a parked thread for data.
    new PendingRuns(getSharedState().cells).park();
    this.#isServing = true;
    this.#bridge.leave();
  }

  async stop(): Promise<void> {
    this.#isRecording = false;
    timers.clearInterval(this.#stallTimer);
    this.#channel?.port1.close();
    const { bridges } = getSharedState();
    // The others keep their places, which their watchdogs know them by.
    if (this.#worker) Reflect.deleteProperty(bridges, this.#index);
    await this.#worker?.terminate();
  }

  #open(): { port1: MessagePort; port2: MessagePort } {
    return (this.#channel ??= new workerThreads.MessageChannel());
  }

  #start(): void {
    if (this.#index >= 0) return;
    const { bridges, cells } = getSharedState();
    const { stallTimeout, maxThreads, resourceLimits, reporter } = this.#settings;
    this.#index = bridges.push(this.#serve()) - 1;
    const workerData: WatchdogData = {
      journal: this.#open().port2,
      heartbeat: this.#heartbeat.cells,
      pendingRuns: cells,
      bridge: this.#index,
      targets: this.#targets,
      hasCustomReporter: typeof reporter === 'function',
      stallTimeout,
      maxThreads,
      resourceLimits,
    };
    const complain = (error: unknown): void =>
      warn(
        'ERR_LASTRITES_NO_WATCHDOG',
        `There is no watchdog, so a blocked main thread will miss the deadline: ${describeError(error).message}`,
      );
    try {
      const options = {
        workerData,
        transferList: [workerData.journal],
        resourceLimits: SMALL_HEAP,
        ...getHelperOptions(),
      };
      const worker = (this.#worker = new workerThreads.Worker(this.#file, options));
      this.#online = new Promise((resolve) =>
        worker.once('message', resolve).once('exit', resolve),
      );
      worker.on('error', complain).unref();
    } catch (error) {
      complain(error);
    }
  }

  /** The bridge, with each call marked so that what it does cannot park this thread. */
  #serve(): MainThreadCalls {
    return new Proxy(this.#bridge, {
      get:
        (bridge, name: keyof MainThreadCalls) =>
        (...args: unknown[]): unknown => {
          this.#isServing = true;
          try {
            return Reflect.apply(bridge[name], bridge, args);
          } finally {
            this.#isServing = false;
          }
        },
    });
  }

  #sendValue({ step, read }: Handler): void {
    if (step.source !== 'value') return;
    try {
      this.record({ type: 'value', id: step.id, data: (read() as Payload).data });
    } catch {
      // It has become uncloneable since registration, which the handler's own attempt will report.
    }
  }

  #sendPayload(id: number): void {
    try {
      const payload = this.#modules.get(id)?.read();
      if (util.types.isPromise(payload)) {
        payload.catch(() => {});
        throw new Error('its `data` function is asynchronous, and the main thread is stuck');
      }
      this.record({ type: 'payload', id, payload }, payload?.transfer);
    } catch (error) {
      this.record({ type: 'payload', id, error: describeError(error) });
    }
  }
}
