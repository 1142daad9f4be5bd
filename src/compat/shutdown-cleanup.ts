// The API of @hypercliq/shutdown-cleanup. docs/migrating.md lists the differences.
import { Instance } from '../instance/instance.js';
import { aDelay, anInteger, aTimeout, checkValue, oneOf } from '../plan/check.js';
import type { HandlerReport, Report } from '../plan/report-types.js';
import { checkCatchable } from '../plan/triggers.js';
import type { Handler as CoreHandler, Schedule } from '../plan/types.js';
import { ranOutOfTime } from '../run/outcome.js';
import { os, util } from '../runtime/builtins.js';
import { createError, showValue, type CodedError } from '../runtime/errors.js';
import { write } from '../runtime/output.js';
import { addHandler, createSettings, getArgument } from './instance.js';

export type Handler = (signal: string | number | Error) => Promise<void> | void;
export type ErrorHandlingStrategy = 'continue' | 'stop';

export interface BaseRegisterHandlerOptions {
  identifier?: string;
}
export interface PhaseRegisterHandlerOptions extends BaseRegisterHandlerOptions {
  phase?: number;
  signal?: never;
  shouldTerminate?: never;
}
export interface SignalRegisterHandlerOptions extends BaseRegisterHandlerOptions {
  signal: string;
  shouldTerminate?: boolean;
  phase?: never;
}
export type RegisterHandlerOptions = PhaseRegisterHandlerOptions | SignalRegisterHandlerOptions;

export interface PhaseHandlerEntry {
  identifier: string;
  type: 'phase';
  /** As it was registered: for a module, its path or URL. */
  handler: Handler;
}
export interface SignalHandlerEntry extends Omit<PhaseHandlerEntry, 'type'> {
  type: 'signal';
  signal: string;
  shouldTerminate: boolean;
}
export type HandlerEntry = PhaseHandlerEntry | SignalHandlerEntry;

export interface PhaseEntry {
  phaseKey: number | 'signal';
  handlers: HandlerEntry[];
}
export interface ListSignalsOptions {
  includeSignalHandlers?: boolean;
}

type Target = Handler | URL | string;

/** A signal's own handler runs ahead of phase 1. */
const SIGNAL_PHASE = 0;

const schedule: Schedule = {
  timeout: 30_000,
  onError: 'continue',
  sharesDeadline: false,
  order: 'serial',
};
const registered = new Map<string, { entry: HandlerEntry; phase: number; remove: () => void }>();
const signals = new Set<string>();
const isTracing = /shutdown-cleanup|^\*$/.test(process.env.DEBUG ?? '');
let customExitCode: number | undefined;
let lastNumber = 0;
/** A handler failed while the strategy was 'stop'. */
let hasStopped = false;
/** The first of the phases has begun, and with it the original's timer. */
let hasBegunPhases = false;

class CleanupInstance extends Instance {
  protected override get prependsListeners(): boolean {
    return false;
  }

  /** During the shutdown, another signal still calls its own handler, as in the original. */
  protected override listNonTerminating(trigger: string): CoreHandler[] {
    const isLater = this.cause !== undefined && this.cause.trigger !== trigger;
    return isLater ? this.listeners.listHandlers(trigger) : super.listNonTerminating(trigger);
  }

  protected override onNonTerminatingFailure(rows: HandlerReport[]): void {
    // A handler that is merely slow never ends the process.
    if (schedule.onError === 'stop' && !rows.every(ranOutOfTime)) process.exit(customExitCode ?? 1);
  }
}

const instance = new CleanupInstance(
  createSettings({ schedule, exitCode: chooseExitCode, linger: 0 }),
);
instance.events.on('start', () => trace(`shutting down on ${instance.cause?.trigger ?? 'exit()'}`));
instance.events.on('handlerEnd', ({ name, status }) => {
  hasStopped ||= instance.cause !== undefined && status !== 'ok' && schedule.onError === 'stop';
  trace(`${showValue(name)}: ${status}`);
});
instance.events.on('handlerStart', ({ phase }) => (hasBegunPhases ||= phase !== SIGNAL_PHASE));
instance.events.on('end', ({ exitCode }) => trace(`exiting with code ${exitCode}`));
for (const name of ['SIGTERM', 'SIGHUP', 'SIGINT', 'beforeExit']) addSignal(name);

/** Adds a function, or a module that runs on a worker thread. Returns its identifier. */
export function registerHandler(handler: Target, options?: RegisterHandlerOptions): string;
/** @deprecated Pass `{ identifier, phase }`. */
export function registerHandler(
  handler: Target,
  identifier: string | undefined,
  phase?: number,
): string;
export function registerHandler(
  target: Target,
  options?: RegisterHandlerOptions | string,
  olderPhase?: number,
): string {
  const given: RegisterHandlerOptions =
    typeof options === 'object' ? options : { identifier: options, phase: olderPhase };
  const { identifier = createIdentifier(), signal } = given;
  const phase = signal ? SIGNAL_PHASE : (given.phase ?? 1);
  const shouldTerminate = !signal || given.shouldTerminate !== false;
  if (registered.has(identifier)) {
    throw createError(
      'ERR_LASTRITES_DUPLICATE_NAME',
      `\`identifier\` is ${showValue(identifier)}, which is taken. Choose another.`,
    );
  }
  if (signal) checkSignalIsFree(signal, given);
  else checkPlainly(() => checkValue('phase', phase, anInteger(1)));

  const settings = {
    name: String(identifier),
    phase,
    on: signal || undefined,
    terminate: shouldTerminate,
  };
  const unregister = addHandler(instance, target, settings);
  const wasTrigger = signal && removeSignal(signal);
  const remove = (): void => {
    if (wasTrigger) addSignal(signal);
    unregister();
  };
  const handler = target as Handler;
  const entry: HandlerEntry = signal
    ? { identifier, type: 'signal', signal, handler, shouldTerminate }
    : { identifier, type: 'phase', handler };
  registered.set(identifier, { entry, phase, remove });
  trace(`registered ${showValue(identifier)}`);
  return identifier;
}

/** @deprecated Use `registerHandler(handler, { signal, shouldTerminate })`. */
export function registerSignalHandler(
  signal: string,
  handler: Target,
  shouldTerminate = true,
): string {
  checkCatchable(signal, 'signal');
  return registerHandler(handler, { signal, shouldTerminate });
}

/** Returns whether the handler existed. */
export function removeHandler(identifier: string): boolean {
  const found = registered.get(identifier);
  registered.delete(identifier);
  found?.remove();
  return found !== undefined;
}

export function listHandlers(): PhaseEntry[] {
  const phases = new Map<number, PhaseEntry>();
  for (const { entry, phase } of [...registered.values()].toSorted((a, b) => a.phase - b.phase)) {
    const group = phases.get(phase) ?? {
      phaseKey: phase === SIGNAL_PHASE ? 'signal' : phase,
      handlers: [],
    };
    group.handlers.push({ ...entry });
    phases.set(phase, group);
  }
  return [...phases.values()];
}

/** Makes a signal or any process event start the shutdown. Returns whether anything changed. */
export function addSignal(signal: string): boolean {
  checkPlainly(() => checkCatchable(signal, 'signal'));
  if (listSignals({ includeSignalHandlers: true }).includes(signal)) return false;
  signals.add(signal);
  instance.listeners.setTrigger(signal, true);
  return true;
}

/** Returns whether anything changed. */
export function removeSignal(signal: string): boolean {
  instance.listeners.setTrigger(signal, false);
  return signals.delete(signal);
}

export function listSignals({ includeSignalHandlers = false }: ListSignalsOptions = {}): string[] {
  return [...signals, ...(includeSignalHandlers ? listHandledSignals() : [])];
}

export function setErrorHandlingStrategy(strategy: ErrorHandlingStrategy): void {
  checkPlainly(() => checkValue('strategy', strategy, oneOf('continue', 'stop')));
  schedule.onError = strategy;
}

export function setShutdownTimeout(timeout: number): void {
  const accepts = (value: unknown): boolean => aDelay.accepts(value) && aTimeout.accepts(value);
  checkPlainly(() =>
    checkValue('timeout', timeout, {
      accepts,
      expected: 'a finite number of milliseconds above 0',
    }),
  );
  if (hasBegunPhases) return;
  schedule.timeout = timeout;
  instance.retime();
}

export function setCustomExitCode(code: number): void {
  checkValue('code', code, anInteger());
  customExitCode = code;
}

function chooseExitCode({ status }: Report): number {
  if (customExitCode !== undefined) return customExitCode;
  if (status === 'timeout' || hasStopped) return 1;
  const argument = getArgument(instance.cause);
  const code: unknown = util.types.isNativeError(argument)
    ? Reflect.get(argument, 'errno')
    : typeof argument === 'string'
      ? Reflect.get(os.constants.signals, argument)
      : argument;
  return Number.isSafeInteger(code) ? Number(code) : 1;
}

function checkSignalIsFree(signal: string, { phase }: { phase?: number }): void {
  checkPlainly(() => checkCatchable(signal, 'signal'));
  if (phase !== undefined) {
    throw createError(
      'ERR_LASTRITES_BAD_OPTION',
      `\`phase\` is ${showValue(phase)}, but a handler with \`signal\` has no phase. Drop one of the two.`,
    );
  }
  if (listHandledSignals().includes(signal)) {
    throw createError(
      'ERR_LASTRITES_BAD_SIGNAL',
      `${showValue(signal)} has a handler already. Remove that one first.`,
    );
  }
}

/** The original throws a plain Error where our checks throw a TypeError. */
function checkPlainly(check: () => void): void {
  try {
    check();
  } catch (error) {
    const { code, message } = error as CodedError;
    throw createError(code, message);
  }
}

function listHandledSignals(): string[] {
  return [...registered.values()].flatMap(({ entry }) =>
    entry.type === 'signal' ? entry.signal : [],
  );
}

function createIdentifier(): string {
  while (registered.has(`handler_${++lastNumber}`));
  return `handler_${lastNumber}`;
}

function trace(message: string): void {
  if (isTracing) write(1, `shutdown-cleanup: ${message}\n`);
}
