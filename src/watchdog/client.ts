import type { MessagePort, Transferable } from 'node:worker_threads';
import type { Executors } from '../executors/executors.js';
import { chooseHostFlags, copyEnv } from '../executors/host-environment.js';
import { failToSend } from '../executors/runner.js';
import type { Settings } from '../plan/options.js';
import { describeReason } from '../plan/reason.js';
import type { Cause, Handler, Payload, Reason } from '../plan/types.js';
import type { Reporter } from '../report/reporter.js';
import type { ProgressEntry } from '../run/progress.js';
import { timers, workerThreads } from '../runtime/builtins.js';
import { clock } from '../runtime/clock.js';
import { describeError } from '../runtime/error-info.js';
import { tryCall } from '../runtime/errors.js';
import { findHostFiles } from '../runtime/files.js';
import { getCallEnds, getSharedState, PendingRuns } from '../runtime/shared-state.js';
import { createCalls, park } from './calls.js';
import { getStallInterval, Heartbeat, type RunOwner } from './heartbeat.js';
import type { Entry, MainThreadCall, MainThreadCalls, WatchdogData } from './messages.js';
import { startWatchdog, type WatchdogThread } from './thread.js';

/** A watchdog that has not taken an offered run after this long has failed to start. */
const OFFER_MS = 2000;

export interface WatchdogOptions {
  settings: Settings;
  executors: Executors;
  reporter: Reporter;
  /** Ends the process once the watchdog has finished the run. */
  exit(): void;
}

/** The main thread's side of the watchdog: it keeps the journal and the heartbeat, and answers. */
export class WatchdogClient {
  readonly #options: WatchdogOptions;
  readonly #heartbeat = new Heartbeat();
  /** The handlers in the journal. */
  readonly #handlers = new Map<number, Handler>();
  readonly #calls: MainThreadCalls;
  /** Each adds to the one before: `values` also has the modules' `data` values. */
  #journal: 'off' | 'steps' | 'values' = 'off';
  #channel: { port1: MessagePort; port2: MessagePort } | undefined;
  #thread: WatchdogThread | undefined;
  /** Among the shared state's `callEnds`, once the thread has been asked for. */
  #index: number | undefined;
  #stallTimer: NodeJS.Timeout | undefined;
  #reason: Reason = { type: 'stall' };
  #sentEnv: NodeJS.ProcessEnv | undefined;
  /** How many calls are being answered. What those do must not park this thread anew. */
  #answering = 0;
  /** While a `process.exit()` waits for the watchdog: when the run was offered. */
  #offeredAt: number | undefined;

  constructor(options: WatchdogOptions) {
    const { settings, executors, reporter } = (this.#options = options);
    this.#calls = {
      ...createCalls({
        handlers: this.#handlers,
        executors,
        reporter,
        getReason: () => this.#reason,
      }),
      resume: () => (this.#offeredAt = undefined),
      exit: () => options.exit(),
    };
    executors.observer = {
      dispatch: ({ id, terminate }, { attempt, part }, runner) => {
        if (this.#journal === 'off' || !terminate) return;
        const source = runner.takeResultSource();
        const ports = 'port' in source && source.port ? [source.port] : [];
        this.record({ type: 'dispatch', id, attempt, part, source }, ports);
      },
      standby: ({ id }, pid) => this.record({ type: 'standby', id, pid }),
    };
    if (settings.warm || settings.stallTimeout !== Infinity) this.#start();
    if (settings.stallTimeout === Infinity) return;
    // A stall gives no notice, so the journal has to be complete at all times.
    this.#openJournal([]);
    this.keepValues();
    const interval = getStallInterval(settings.stallTimeout);
    this.#stallTimer = timers.setInterval(() => this.beatOrPark(), interval).unref();
  }

  get owner(): RunOwner {
    return this.#heartbeat.owner;
  }

  async ready(): Promise<void> {
    this.#thread?.worker.ref();
    await this.#thread?.online;
    this.#thread?.worker.unref();
  }

  /** Records the start of a run. Returns what records its progress. */
  follow(
    handlers: Handler[],
    { reason, trigger }: Cause,
    startedAt: number,
  ): (entry: ProgressEntry) => void {
    this.#reason = reason;
    this.#openJournal(handlers);
    if (this.#sentEnv) this.#sendEnvironment();
    this.record({ type: 'start', reason: describeReason(reason), trigger, startedAt });
    return (entry) => this.record(entry);
  }

  add(handlers: Handler[]): void {
    if (this.#journal === 'off') return;
    if (!this.#sentEnv && handlers.some(({ step }) => step.module)) this.#sendEnvironment();
    this.record({ type: 'add', steps: handlers.map(({ step }) => step) });
    for (const handler of handlers) {
      const { id } = handler.step;
      this.#handlers.set(id, handler);
      const pid = this.#options.executors.findStandby(handler.step);
      if (pid) this.record({ type: 'standby', id, pid });
      if (this.#journal === 'values') this.#sendValue(handler);
    }
  }

  remove({ step: { id } }: Handler): void {
    this.#handlers.delete(id);
    this.record({ type: 'remove', id });
  }

  /** Gives the watchdog copies of the `data` values, in case it cannot ask for them later. */
  keepValues(): void {
    if (this.#journal === 'steps') this.sendValues();
  }

  /** Like `keepValues`, but also replaces copies that the watchdog has already. */
  sendValues(): void {
    this.#journal = 'values';
    for (const handler of this.#handlers.values()) this.#sendValue(handler);
  }

  /** The process is ending: from now on the watchdog holds it to this time. */
  arm(deadline: number): void {
    const { settings, reporter } = this.#options;
    this.record({ type: 'ending', deadline, ownCode: reporter.ownCode, policy: settings.policy });
    this.#start();
    this.#heartbeat.arm();
  }

  /** Inside `process.exit()`: gives up the rest of the run. `awaitHandovers` waits for it. */
  handOver(): void {
    if (!this.#thread || this.#thread.worker.threadId === -1) return;
    // At once: what a child prints until the watchdog is up would stay in its pipe.
    this.#options.executors.writeDirectly();
    this.keepValues();
    this.#offeredAt = clock.now();
    this.#heartbeat.offer();
  }

  /**
   * Returns only if this thread still owns the run. The second beat proves that the entry is in
   * the journal before any takeover, so a handler that starts here is never started there.
   */
  record(entry: Entry, transfer: readonly Transferable[] = []): void {
    if (this.#journal === 'off') return;
    this.beatOrPark();
    this.#open().port1.postMessage(entry, transfer);
    this.beatOrPark();
  }

  /** Beats the heartbeat. If the watchdog has taken the run, it parks this thread and never returns. */
  beatOrPark(): void {
    if (this.#answering > 0 || this.#heartbeat.beat()) return;
    // Back too late. All that is left to this thread is to serve the watchdog.
    const pendingRuns = new PendingRuns(getSharedState().cells);
    park(() => pendingRuns.isReleased);
    this.#answering++;
    this.#options.exit();
  }

  /** A long synchronous test is no stall. */
  ignoreStalls(): void {
    timers.clearInterval(this.#stallTimer);
    this.record({ type: 'underTest' });
  }

  async stop(): Promise<void> {
    this.#journal = 'off';
    timers.clearInterval(this.#stallTimer);
    this.#channel?.port1.close();
    // This leaves a hole, because the other watchdogs find their entries by index.
    if (this.#index !== undefined) Reflect.deleteProperty(getCallEnds(), this.#index);
    await this.#thread?.worker.terminate();
  }

  #open(): { port1: MessagePort; port2: MessagePort } {
    return (this.#channel ??= new workerThreads.MessageChannel());
  }

  #openJournal(handlers: Handler[]): void {
    if (this.#journal !== 'off') return;
    this.#journal = 'steps';
    this.add(handlers);
  }

  #start(): void {
    if (this.#index !== undefined) return;
    const { settings, reporter } = this.#options;
    const { policy, stallTimeout, maxThreads, resourceLimits } = settings;
    this.#index =
      getCallEnds().push({ answer: () => this.#answer(), isAwaited: () => this.#isAwaited() }) - 1;
    this.#thread = startWatchdog({
      journal: this.#open().port2,
      heartbeat: this.#heartbeat.cells,
      pendingRuns: getSharedState().cells,
      index: this.#index,
      targets: reporter.targets,
      hasCustomReporter: typeof settings.reporter === 'function',
      logFiles: findLogFiles(),
      policy,
      stallTimeout,
      maxThreads,
      resourceLimits,
    });
  }

  #isAwaited(): boolean {
    if (this.#offeredAt === undefined) return false;
    const isStale = clock.now() > this.#offeredAt + OFFER_MS && this.#heartbeat.withdraw();
    if (isStale) this.#offeredAt = undefined;
    return !isStale;
  }

  /** Called by a thread that is parked, or through the inspector in one that is stuck. */
  #answer(): void {
    const port = this.#open().port1;
    this.#options.executors.flush();
    for (let received; (received = workerThreads.receiveMessageOnPort(port));) {
      const { serial, name, args } = received.message as MainThreadCall;
      this.#answering++;
      try {
        const value: unknown = Reflect.apply(this.#calls[name], undefined, args);
        const transfer = name === 'read' ? (value as Payload).transfer : [];
        port.postMessage({ type: 'answer', serial, value } satisfies Entry, transfer);
      } catch (thrown) {
        const isClone = describeError(thrown).name === 'DataCloneError';
        const error = isClone ? failToSend(thrown, args[1] as number).error : describeError(thrown);
        port.postMessage({ type: 'answer', serial, error } satisfies Entry);
      } finally {
        this.#answering--;
      }
    }
  }

  #sendEnvironment(): void {
    const { executors, settings } = this.#options;
    if (this.#sentEnv && this.#sentEnv === executors.env) return;
    const env = (this.#sentEnv = executors.env ?? copyEnv());
    this.record({
      type: 'environment',
      env,
      flags: chooseHostFlags(settings.execArgv),
      files: findHostFiles(),
    });
  }

  #sendValue({ step, read }: Handler): void {
    if (!step.module || step.source !== 'value') return;
    // If it has become uncloneable since registration, the handler's own attempt will say so.
    tryCall(() => this.record({ type: 'value', id: step.id, data: (read() as Payload).data }));
  }
}

/** Holds a `process.exit()` until every run that was handed over has finished. */
export function awaitHandovers(): void {
  park(() => !getCallEnds().some((end) => end?.isAwaited()));
}

/** In cluster mode pm2 logs by replacing `process.stdout.write`; the descriptors are its own. */
function findLogFiles(): WatchdogData['logFiles'] {
  const { exec_mode, pm_id, pm_out_log_path, pm_err_log_path } = process.env;
  // A subprocess of such an application has the variables too.
  const isWorker = exec_mode === 'cluster_mode' && pm_id && Object.hasOwn(process.stdout, 'write');
  return isWorker ? { 1: pm_out_log_path, 2: pm_err_log_path } : {};
}
