import { anExitCode, checkValue } from '../plan/check.js';
import { parseHandler, type HandlerOptions } from '../plan/handler.js';
import { resolveOptions, type ShutdownOptions } from '../plan/options.js';
import type { Report } from '../plan/report-types.js';
import { DEFAULT_TRIGGERS, isSignal } from '../plan/triggers.js';
import { DELAY, type HandlerFunction, type HandlerInfo, type Step } from '../plan/types.js';
import { workerThreads } from '../runtime/builtins.js';
import { isInsideHost } from '../runtime/host-mark.js';
import { warn } from '../runtime/output.js';
import { tryToDescribe } from '../runtime/try-to-describe.js';
import { chooseTriggers } from '../triggers/defaults.js';
import { isInsideTestRunner } from '../triggers/test-runners.js';
import type { Listener, ShutdownEvents } from './events.js';
import { DelayCheck } from './long-delay.js';
import { PolicyInstance } from './policy.js';
import { scheduleWarmUp } from './warm-up.js';

export interface Shutdown {
  /**
   * Adds a function or a disposable, which runs on the main thread, or a module, which runs on a
   * worker thread and can be terminated. Returns the function that unregisters it.
   */
  register<Data = undefined>(
    this: void,
    handler: HandlerFunction<Data> | AsyncDisposable | Disposable | URL | string,
    options?: HandlerOptions<Data>,
  ): () => void;
  /** Resolves when threads are warm and modules loaded. Rejects if a module does not load. */
  ready(this: void): Promise<void>;
  /** Runs the cleanup without ending the process. Later calls share the result. */
  run(this: void): Promise<Report>;
  /** Runs the cleanup and ends the process. */
  exit(this: void, code?: number): Promise<never>;
  /** Aborted synchronously at the trigger: for readiness probes and work loops. */
  readonly signal: AbortSignal;
  /** What is registered, in running order. */
  handlers(this: void): HandlerInfo[];
  on<Name extends keyof ShutdownEvents>(
    this: void,
    event: Name,
    listener: Listener<Name>,
  ): Shutdown;
  off<Name extends keyof ShutdownEvents>(
    this: void,
    event: Name,
    listener: Listener<Name>,
  ): Shutdown;
  /** Removes every listener and thread, without running the cleanup. */
  dispose(this: void): Promise<void>;
  [Symbol.asyncDispose](): Promise<void>;
}

/** Formatting a stack takes some 20 µs, which a loop of registrations should not pay each time. */
const MAX_LOCATED = 100;
let locatedCount = 0;

/** Attaches the listeners, ahead of existing ones. */
export function createShutdown(options: ShutdownOptions = {}): Shutdown {
  const settings = resolveOptions(options, process.env.LASTRITES_REPORT);
  const triggers = isInsideHost()
    ? []
    : chooseTriggers(settings.triggers, options.triggers !== undefined);
  const isTested = isInsideTestRunner();
  // A long synchronous test is no stall.
  const stallTimeout = isTested ? Infinity : settings.stallTimeout;
  const instance = new PolicyInstance(
    { ...settings, triggers, stallTimeout },
    { hasDefaultTriggers: settings.triggers === DEFAULT_TRIGGERS },
  );
  const wantsSignals = triggers.some(isSignal);
  if (wantsSignals && !isTested && !workerThreads.isMainThread) {
    warn(
      'ERR_LASTRITES_NOT_MAIN_THREAD',
      'No signal reaches a worker thread. If this is a preload, which every worker inherits, ' +
        'call createShutdown() only if `isMainThread`. To clean up after this thread, pass ' +
        '`triggers: []` and call run().',
    );
  }
  if (settings.warm && wantsSignals && !isTested) scheduleWarmUp();
  const delays = new DelayCheck(instance.plan, settings.schedule);
  const dispose = (): Promise<void> => instance.dispose();

  const shutdown: Shutdown = {
    register(handler, handlerOptions = {}) {
      const parsed = parseHandler(handler, handlerOptions as HandlerOptions);
      if (parsed.step.name === 'anonymous')
        parsed.step.registeredAt = tryToDescribe(() => locateCaller(shutdown.register));
      const unregister = instance.add(parsed, handlerOptions.name !== undefined);
      delays.noteHandler(parsed, Reflect.get(Object(handler), DELAY));
      return unregister;
    },
    ready: () => instance.ready(),
    run: () => instance.run(),
    exit(code = 0) {
      checkValue('code', code, anExitCode);
      instance.exit(code);
      return new Promise(() => {});
    },
    get signal() {
      return instance.signal;
    },
    handlers: () => instance.plan.list().map(({ step }) => describeStep(step)),
    on(event, listener) {
      instance.events.on(event, listener);
      return shutdown;
    },
    off(event, listener) {
      instance.events.off(event, listener);
      return shutdown;
    },
    dispose,
    [Symbol.asyncDispose]: dispose,
  };
  return shutdown;
}

/** Where `callee` was called from, such as `/app/server.js:12:10`. */
function locateCaller(callee: Function): string | undefined {
  if (++locatedCount > MAX_LOCATED) return undefined;
  const holder: { stack?: unknown } = {};
  Error.captureStackTrace(holder, callee);
  return /\n\s*at (?:.*?\()?(.+:\d+:\d+)/.exec(String(holder.stack))?.[1];
}

function describeStep(step: Step): HandlerInfo {
  const { name, phase, where, timeout, retries, retryDelay, on, terminate, reserve, afterDeath } =
    step;
  return {
    name,
    phase,
    where,
    timeout,
    retries,
    retryDelay,
    terminate,
    ...(reserve && { reserve }),
    ...(afterDeath && { afterDeath }),
    ...(on && { on: [...on] }),
    ...(step.needs && { needs: [...step.needs] }),
  };
}
