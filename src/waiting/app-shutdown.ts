import { isSignal } from '../plan/triggers.js';
import { atInBackground, callIfLoopLives, clock } from '../runtime/clock.js';
import { wrapMethod } from '../runtime/patch.js';
import { runAsOurs } from '../runtime/shared-state.js';
import { FollowedWork } from './followed-work.js';
import {
  findLastSignalExit,
  hideOurListeners,
  isOurs,
  listListeners,
  listOtherListeners,
  markAsOurs,
  wouldSignalExitAct,
} from '../triggers/own-listeners.js';

/**
 * The application's own shutdown, which its listeners for the trigger begin. Without us it would
 * end in one of three ways: `process.exit()`, a signal to itself, or an empty event loop.
 * exit/exit-listener.ts handles the first. The other two end a `wait`.
 */
export class AppShutdown {
  readonly work: FollowedWork;
  /** Whether the application had a listener for a trigger that came. If not, it has no shutdown. */
  hasListened = false;
  /** The event loop has been empty during a `wait`, so all that holds it now is `beforeExit` work. */
  hasEmptiedLoop = false;
  /** Under `afterApp`, the signal for which signal-exit would have called its hooks, but for us. */
  signalForHooks: string | undefined;
  /**
   * - `beside`: it runs, if there is one, alongside the handlers.
   * - `awaited`: under `afterApp`, it listens for the signal that has come.
   * - `over`: what its listeners do at a repeated signal is not waited for.
   */
  #stage: 'beside' | 'awaited' | 'over' = 'beside';
  #wake: ((hasEnded: boolean) => void) | undefined;
  #cancelLook: (() => void) | undefined;

  constructor(getDeadline: () => number) {
    this.work = new FollowedWork('listeners', getDeadline);
  }

  get isAwaited(): boolean {
    return this.#stage === 'awaited';
  }

  get isOver(): boolean {
    return this.#stage === 'over';
  }

  goFirst(): void {
    if (!this.isAwaited) hideOurListeners();
    this.#stage = 'awaited';
  }

  /** The application's listeners for a trigger are about to be called. */
  follow(listeners: Function[], name: string): void {
    if (!isSignal(name) || this.#stage === 'beside') this.work.follow(listeners);
  }

  /** Somebody has called `shutdown.exit()`. */
  noteExitCall(): void {
    if (this.isAwaited) this.end();
    else this.work.excuseCaller();
  }

  /** Without us, a crash that nobody listens for would have ended the application's shutdown. */
  noteCrash(name: string): void {
    const isHeard = [name, 'uncaughtException'].some((one) => listOtherListeners(one).length > 0);
    if (this.isAwaited && !isHeard) this.end();
  }

  /**
   * Call it as a signal comes. Whether signal-exit would have acted shows only after the other listeners'
   * turn, in which they may remove themselves, or add another for a second signal.
   */
  watchSignalExit(signal: string, isReraised: boolean): void {
    const listener = findLastSignalExit(signal);
    if (!listener) return;
    const look = (): void => {
      // signal-exit also does nothing once it has been removed, or another version has been added.
      if (listOtherListeners(signal).length > 0 || findLastSignalExit(signal) !== listener) return;
      this.signalForHooks ??= signal;
      // A program that counts on the signal to kill it has no shutdown of its own to wait for.
      if (isReraised && this.isAwaited) this.end();
    };
    // Ahead of the listeners' own ticks, which come after signal-exit's turn.
    runAsOurs(() => process.nextTick(look));
  }

  /** The application has sent itself one of our triggers, after `trigger` began the shutdown. */
  noteSelfSignal(signal: string, trigger: string | undefined): void {
    if (this.isAwaited && wouldSignalExitAct(signal)) this.signalForHooks ??= signal;
    // A SIGINT listener may be passing the work on to the listener for SIGTERM.
    if (signal === trigger || listOtherListeners(signal).length === 0) this.end();
  }

  end(): void {
    this.#stage = 'over';
    this.work.stop();
    this.work.hasUsedLoop = false;
    this.#wake?.(true);
  }

  /**
   * Resolves with `true` once the application's shutdown has ended or `isDone`, and with `false` at
   * `limit`. The wait must let the event loop become empty, so no timer or handle of ours may hold
   * the loop meanwhile.
   */
  wait(limit: number, isDone?: () => boolean): Promise<boolean> {
    return new Promise((resolve) => {
      const wake = (this.#wake = (hasEnded): void => {
        this.#wake = undefined;
        process.off('beforeExit', this.#onEmptyLoop);
        this.#cancelLook?.();
        for (const cancel of cancels) cancel();
        resolve(hasEnded);
      });
      const cancels = runAsOurs(() => [
        atInBackground(limit, () => wake(false)),
        wrapMethod(process, 'emit', (_, args, emit) =>
          args[0] === 'beforeExit' && this.#isSpent ? tellOurs(args[1]) : emit(...args),
        ),
        ...(isDone ? [callIfLoopLives(() => wake(true), isDone)] : []),
      ]);
      process.prependListener('beforeExit', this.#onEmptyLoop);
    });
  }

  /** The `beforeExit` listeners have had a turn and started nothing, so Node would have exited. */
  get #isSpent(): boolean {
    return this.hasEmptiedLoop && !this.work.hasUsedLoop;
  }

  /**
   * If a `beforeExit` listener gives the loop more to do, Node goes on and emits the event again.
   * If none does, Node exits with no further word. So we take one more turn ourselves, and hide
   * from the application's listeners the `beforeExit` that only our turn has caused.
   */
  readonly #onEmptyLoop = markAsOurs((): void => {
    const { work } = this;
    const others = listOtherListeners('beforeExit');
    if (this.#isSpent || others.length === 0) return this.end();
    this.hasEmptiedLoop = true;
    this.#cancelLook?.();
    work.stop();
    work.hasUsedLoop = false;
    work.follow(others);
    // Work that cannot be followed, such as on an older socket, shows in that the loop lives on.
    const look = (): void =>
      void (this.#cancelLook = callIfLoopLives(() => (work.hasUsedLoop = true)));
    runAsOurs(() => clock.onNextTurn(look));
  });
}

function tellOurs(code: unknown): boolean {
  for (const listener of listListeners('beforeExit').filter(isOurs)) listener.call(process, code);
  return true;
}
