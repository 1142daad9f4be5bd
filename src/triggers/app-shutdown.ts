import { atInBackground, callIfLoopLives, nextTurn } from '../runtime/clock.js';
import { runAsOurs } from '../runtime/shared-state.js';
import { ListenerWork } from './listener-work.js';
import { listOtherListeners, markAsOurs } from './own-listeners.js';

/**
 * The application's own shutdown, which its listeners for the trigger begin. Without us it would end
 * in one of three ways: `process.exit()`, a signal to itself, or an empty event loop. The first is
 * the business of exit/exit-listener.ts. The other two end a `wait`.
 */
export class AppShutdown {
  readonly work = new ListenerWork();
  /** It has ended or run out of time. What its listeners do at a repeated signal is not waited for. */
  isOver = false;
  #wake: ((hasEnded: boolean) => void) | undefined;

  end(): void {
    this.isOver = true;
    this.work.stop();
    this.work.hasUsedLoop = false;
    this.#wake?.(true);
  }

  /**
   * Resolves with `true` once it has ended or `isDone`, and with `false` at `limit`. Nothing here
   * keeps the event loop alive, and nothing else of ours must meanwhile.
   */
  wait(limit: number, isDone?: () => boolean): Promise<boolean> {
    return new Promise((resolve) => {
      const wake = (this.#wake = (hasEnded): void => {
        this.#wake = undefined;
        process.off('beforeExit', this.#onEmptyLoop);
        for (const cancel of cancels) cancel();
        resolve(hasEnded);
      });
      const cancels = runAsOurs(() => [
        atInBackground(limit, () => wake(false)),
        ...(isDone ? [callIfLoopLives(() => wake(true), isDone)] : []),
      ]);
      process.prependListener('beforeExit', this.#onEmptyLoop);
    });
  }

  /** If a `beforeExit` listener gives the loop more to do, Node goes on and emits the event again. */
  readonly #onEmptyLoop = markAsOurs((): void => {
    const { work } = this;
    work.stop();
    work.hasUsedLoop = false;
    work.follow(listOtherListeners('beforeExit'));
    runAsOurs(() => void nextTurn().then(() => work.hasUsedLoop || this.end()));
  });
}
