// Advice on two set-ups that work as configured, but probably not as their authors meant.
import type { Step } from '../plan/types.js';
import { showValue } from '../runtime/errors.js';
import type { FollowedWork } from '../waiting/followed-work.js';
import { listOtherListeners } from '../triggers/own-listeners.js';

/** Programs listen for these to reopen a log or to reload, and mean to live on. */
const RELOAD_SIGNALS = ['SIGHUP', 'SIGUSR2'];

/** Advice for a default trigger that starts the run while the program also listens for it. */
export function adviseOnTrigger(signal: string): string | undefined {
  if (!RELOAD_SIGNALS.includes(signal) || listOtherListeners(signal).length === 0) return undefined;
  return (
    `${signal} is ending the process, although something else listens for it. ` +
    "If the program is to live on, leave it out of `triggers`: ['SIGINT', 'SIGTERM']."
  );
}

/** Notices a module that was given its data ahead of a shutdown of the application's own. */
export class EarlyFlush {
  readonly #work: FollowedWork;
  #first: { name: string; wasBesideWork: boolean } | undefined;
  #hasAppEndedSince = false;

  /** `work` is what the signal's other listeners have started. */
  constructor(work: FollowedWork) {
    this.#work = work;
  }

  noteStart({ name, module, source }: Step): void {
    if (module && source !== 'none')
      this.#first ??= { name, wasBesideWork: this.#work.isFollowing };
  }

  /** The application has called `process.exit()`, or has sent itself the signal. */
  noteAppEnd(): void {
    this.#hasAppEndedSince ||= this.#first !== undefined;
  }

  advise(): string | undefined {
    const { name, wasBesideWork } = this.#first ?? {};
    if (!this.#hasAppEndedSince && !(wasBesideWork && this.#work.hasClosedServer)) return undefined;
    return (
      `${showValue(name)} was given its data while another listener was running a shutdown of its ` +
      'own, so it may have saved a stale state. Pass `afterApp: true` to let that shutdown go first.'
    );
  }
}
