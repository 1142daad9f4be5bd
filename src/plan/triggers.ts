import { createError, createTypeError, showValue } from '../runtime/errors.js';
import { findNearest, type Rule } from './check.js';

/** The signals and process events that start the run unless `triggers` says otherwise. */
export const DEFAULT_TRIGGERS: readonly string[] = Object.freeze([
  'SIGINT', // Ctrl+C, pm2
  'SIGTERM', // Docker, Kubernetes, systemd, node --watch
  'SIGHUP', // the terminal has closed
  'SIGQUIT', // Ctrl+\
  'SIGUSR2', // nodemon's restart
  ...(process.platform === 'win32' ? ['SIGBREAK'] : []), // Ctrl+Break
  'beforeExit', // the program has run out of work
  'uncaughtException',
  'unhandledRejection',
]);

// The signals of all platforms, so that the same `triggers` are accepted on each.
const SIGNALS = (
  'ABRT ALRM BREAK BUS CHLD CONT EMT FPE HUP ILL INFO INT IO IOT KILL LOST PIPE POLL PROF PWR QUIT ' +
  'SEGV STKFLT STOP SYS TERM TRAP TSTP TTIN TTOU UNUSED URG USR1 USR2 VTALRM WINCH XCPU XFSZ'
)
  .split(' ')
  .map((name) => `SIG${name}`);
const EVENTS = DEFAULT_TRIGGERS.filter((name) => !isSignal(name));

export const aTriggerList: Rule = {
  accepts: (value) => Array.isArray(value),
  expected: 'an array of signal and event names, such as ["SIGTERM"]',
};

export function isSignal(name: string): name is NodeJS.Signals {
  return SIGNALS.includes(name);
}

export function checkTriggers(names: readonly unknown[], option: string): void {
  for (const name of names) {
    checkCatchable(name, option);
    const mistake = findMistake(name);
    if (mistake) throw badSignal(name, option, mistake);
  }
}

/** For an option that takes no process events. */
export function checkSignal(name: string, option: string): void {
  if (name.startsWith('SIG')) return;
  const mistake = findMistake(name) ?? 'is not a signal. Use one such as "SIGTERM".';
  throw badSignal(name, option, mistake, createError);
}

/** Throws for a name for which a listener would never be called. */
export function checkCatchable(name: unknown, option: string): asserts name is string {
  if (typeof name !== 'string' || name === '') {
    throw badSignal(name, option, 'is not a name. Pass a string such as "SIGTERM".');
  }
  if (name === 'SIGKILL' || name === 'SIGSTOP') {
    throw badSignal(name, option, 'cannot be caught by any process. Use "SIGTERM".');
  }
}

// Any process event can be a trigger, so only what is plainly meant as something else is refused.
function findMistake(name: string): string | undefined {
  if (isSignal(name) || EVENTS.includes(name) || name === 'exit') return undefined;
  const signal = [name.toUpperCase(), `SIG${name}`].find(isSignal);
  if (signal || name.startsWith('SIG')) {
    const guess = signal ?? findNearest(name, SIGNALS);
    return `is not a signal. ${guess ? `Did you mean "${guess}"?` : 'Use one such as "SIGTERM".'}`;
  }
  const event = findNearest(name, EVENTS);
  return event && `is not a process event. Did you mean "${event}"?`;
}

function badSignal(
  name: unknown,
  option: string,
  problem: string,
  create = createTypeError,
): Error {
  return create('ERR_LASTRITES_BAD_SIGNAL', `${showValue(name)} in \`${option}\` ${problem}`);
}
