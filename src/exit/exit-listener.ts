import { getSharedState } from '../runtime/shared-state.js';
import { throwIfTrapped } from '../runtime/trap-exit.js';
import { listListeners, markAsOurs } from '../triggers/own-listeners.js';

/** Hears somebody else's `process.exit()`, or Node's own exit, ahead of the other listeners. */
export class ExitListener {
  readonly #onExit: () => void;
  /** An error that is ending the process. Node prints it only after the `exit` event. */
  readonly #noteCrash = markAsOurs((error: unknown): void => {
    if (process.listenerCount('uncaughtException') === 0) getSharedState().fatal = { error };
  });

  constructor(onExit: () => void) {
    this.#onExit = onExit;
  }

  attach(): void {
    if (listListeners('exit').includes(this.#hear)) return;
    process.prependListener('exit', this.#hear).on('uncaughtExceptionMonitor', this.#noteCrash);
  }

  detach(): void {
    process.off('exit', this.#hear).off('uncaughtExceptionMonitor', this.#noteCrash);
  }

  readonly #hear = (): void => {
    const shared = getSharedState();
    if (shared.isLeaving) return;
    throwIfTrapped();
    const listeners = process.rawListeners('exit');
    shared.exitListeners = listeners.slice(listeners.indexOf(this.#hear) + 1);
    this.#onExit();
    // Node goes on to call the remaining listeners itself, so `endProcess` must not.
    shared.exitListeners = [];
    // No tick follows a real exit. This is for a program that has merely emitted the event.
    process.nextTick(() => (shared.exitListeners = undefined));
  };
}

export function hasExitBegun(): boolean {
  return getSharedState().exitListeners !== undefined;
}
