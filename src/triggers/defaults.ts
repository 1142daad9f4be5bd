// Which triggers to leave alone, because taking them would change what the application does.
import { DEFAULT_TRIGGERS } from '../plan/triggers.js';
import { readNodeFlags } from '../runtime/node-flags.js';
import { listOtherListeners } from './own-listeners.js';

const VITEST = '__vitest_worker__';
/** A test runner's verdict hangs on these. */
const VERDICT_EVENTS = ['beforeExit', 'exit', 'uncaughtException', 'unhandledRejection'];

export function chooseTriggers(triggers: readonly string[], isChosen: boolean): readonly string[] {
  const isLeftAlone = (name: string): boolean => {
    if (isForTestRunner(name)) return true;
    // It is somebody's already, as under --report-on-signal.
    if (name === 'SIGUSR2')
      return triggers === DEFAULT_TRIGGERS && listOtherListeners(name).length > 0;
    return (
      name === 'unhandledRejection' && !isChosen && !/^(throw|strict)$/.test(readRejectionMode())
    );
  };
  return triggers.filter((name) => !isLeftAlone(name));
}

export function readRejectionMode(): string {
  return (
    readNodeFlags()
      .findLast((flag) => flag.startsWith('--unhandled-rejections='))
      ?.split('=')[1] ?? 'throw'
  );
}

export function isForTestRunner(name: string): boolean {
  return VERDICT_EVENTS.includes(name) && isInsideTestRunner();
}

/** Vitest ends its workers with SIGTERM. One that a test emits comes without its number. */
export function isVitestStop(name: string, number: unknown): boolean {
  return name === 'SIGTERM' && typeof number === 'number' && VITEST in globalThis;
}

/**
 * Whether tests run in this very process. The runners' variables would not do, since a service that
 * a test spawns inherits them. node:test leaves no trace but in Node's list of loaded modules.
 */
export function isInsideTestRunner(): boolean {
  return (
    VITEST in globalThis ||
    Symbol.for('jest-native-promise') in globalThis ||
    Symbol.for('$$jest-matchers-object') in globalThis ||
    (Reflect.get(process, 'moduleLoadList') as string[] | undefined)?.includes(
      'NativeModule test',
    ) === true
  );
}
