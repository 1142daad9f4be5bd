// The API of @darkobits/adeiu. docs/migrating.md lists the differences.
import { Instance } from '../instance/instance.js';
import { checkValue } from '../plan/check.js';
import { identifyHandler } from '../plan/module-path.js';
import { aTriggerList, checkCatchable, checkSignal } from '../plan/triggers.js';
import { addHandler, createSettings } from './instance.js';

export type AdeiuHandler = (signal: NodeJS.Signals) => void | Promise<void>;
export type AdeiuCallback = AdeiuHandler;

export interface AdeiuOptions {
  /** Replaces the default list. */
  signals?: NodeJS.Signals[] | undefined;
  /** In ms, for this handler. None by default. */
  timeout?: number | undefined;
}

export const DEFAULT_SIGNALS: NodeJS.Signals[] = ['SIGINT', 'SIGQUIT', 'SIGTERM', 'SIGUSR2'];
export const SIGNALS = DEFAULT_SIGNALS;

interface Registration {
  timeouts: Map<NodeJS.Signals, number>;
  removers: (() => void)[];
}

const registrations = new Map<unknown, Registration>();
let shared: Instance | undefined;

/** Runs a function, or a module on a worker thread, on a signal. Returns what unregisters it. */
export default function adeiu(
  handler: AdeiuHandler | URL | string,
  options: AdeiuOptions | NodeJS.Signals[] = {},
): () => void {
  const { signals = DEFAULT_SIGNALS, timeout } = Array.isArray(options)
    ? { signals: options }
    : options;
  checkValue('signals', signals, aTriggerList);
  for (const signal of signals) {
    checkCatchable(signal, 'signals');
    checkSignal(signal, 'signals');
  }
  checkValue('timeout', timeout, {
    accepts: (value) => value === undefined || typeof value === 'number',
    expected: 'a number of milliseconds',
  });
  const target = identifyHandler(handler);
  const chosen = [...signals];
  update(target, (timeouts) => {
    for (const signal of chosen) timeouts.set(signal, Math.max(timeout || Infinity, 1));
  });
  return () =>
    update(target, (timeouts) => {
      for (const signal of chosen) timeouts.delete(signal);
    });
}

adeiu.SIGNALS = SIGNALS;

/** A handler runs once for a signal however often it was registered, under its latest timeout. */
function update(target: unknown, change: (timeouts: Registration['timeouts']) => void): void {
  const instance = (shared ??= new Instance(
    createSettings({
      schedule: {
        timeout: Infinity,
        onError: 'continue',
        sharesDeadline: false,
        order: 'together',
      },
      exitCode: ({ status }) => (status === 'ok' ? Number(process.exitCode ?? 0) : 1),
      linger: 2000,
    }),
  ));
  // The handlers for a signal are fixed as it arrives.
  if (instance.cause) return;
  const { timeouts, removers }: Registration = registrations.get(target) ?? {
    timeouts: new Map(),
    removers: [],
  };
  const before = [...timeouts].join();
  change(timeouts);
  if ([...timeouts].join() === before) return;

  for (const remove of removers.splice(0)) remove();
  for (const timeout of new Set(timeouts.values())) {
    const on = [...timeouts.keys()].filter((signal) => timeouts.get(signal) === timeout);
    removers.push(addHandler(instance, target, { on, timeout }));
  }
  if (timeouts.size > 0) registrations.set(target, { timeouts, removers });
  else registrations.delete(target);
}
