// After a handler's last part, the `exit` listeners of its module run on each host. The hosts are
// polled, since they may belong to a main thread whose event loop has stopped.
import type { ExitListenersResult } from '../run/ports.js';
import { clock, sleepUntil } from '../runtime/clock.js';

export interface ExitListenersState {
  /** One for each host that has answered, or died. */
  answers: ExitListenersResult[];
  isComplete: boolean;
}

/** `poll` gives the state of each pool that has hosts of the handler. */
export async function awaitExitListeners(
  limit: number,
  poll: () => ExitListenersState[] | Promise<ExitListenersState[]>,
): Promise<ExitListenersResult> {
  for (;;) {
    const states = await poll();
    if (states.every(({ isComplete }) => isComplete) || clock.now() >= limit) {
      const answers = states.flatMap((state) => state.answers);
      return {
        saved: answers.flatMap(({ saved }) => saved),
        error: answers.find(({ error }) => error)?.error,
      };
    }
    await sleepUntil(clock.now() + 1);
  }
}
