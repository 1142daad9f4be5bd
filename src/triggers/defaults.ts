// Which triggers to leave alone, because taking them would change what the application does.
import { DEFAULT_TRIGGERS } from '../plan/triggers.js';
import { readNodeFlags } from '../runtime/node-flags.js';
import { listOtherListeners } from './own-listeners.js';
import { isForTestRunner } from './test-runners.js';

export function chooseTriggers(triggers: readonly string[], isChosen: boolean): readonly string[] {
  const isLeftAlone = (name: string): boolean => {
    if (isForTestRunner(name)) return true;
    // SIGUSR2 may have another use already, as under --report-on-signal.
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
