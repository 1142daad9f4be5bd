import { roundTime, type Outcome } from '../run/outcome.js';
import { clock } from '../runtime/clock.js';
import { escapeText } from '../runtime/output.js';
import { DEFAULT_TIMEOUT, SHORT_WAIT_MS } from '../timing.js';
import type { AppShutdown } from '../triggers/app-shutdown.js';

export interface LingerOptions {
  /** The `linger` option. */
  most: number | undefined;
  deadline: number;
  /** The trigger was `beforeExit`. */
  endsByItself: boolean;
}

export interface Lingering extends Pick<Outcome, 'linger' | 'hasCutWork'> {
  /** A line for stderr, if anything was cut. */
  complaint?: string;
}

/** After the last handler: waits for the work that the trigger's other listeners have started. */
export async function linger(app: AppShutdown, options: LingerOptions): Promise<Lingering> {
  const { most, deadline, endsByItself } = options;
  const { work } = app;
  const start = clock.now();
  const limit = Math.min(start + (most ?? Infinity), Math.max(deadline, start + SHORT_WAIT_MS));
  // Even with no deadline, a timer that repeats must not hold the process for ever.
  const patienceEnd = limit === Infinity ? start + DEFAULT_TIMEOUT : Infinity;
  const isDone = (): boolean => {
    const { pending } = work;
    return pending === 'none' || (pending === 'repeating' && clock.now() > patienceEnd);
  };
  // Node calls a `beforeExit` listener that has used the event loop again, once that is empty.
  if ((endsByItself && work.hasUsedLoop) || !isDone()) await app.wait(limit, isDone);
  const { pending } = work;
  app.end();
  const duration = roundTime(clock.now() - start);
  if (pending === 'none') return { linger: { duration, status: 'ok' } };

  const hasCutWork = pending === 'work' && most === undefined;
  const [what, remedy] =
    pending === 'repeating'
      ? ['a repeating timer', 'Clear it or unref() it']
      : ['work', `Raise \`${hasCutWork ? 'timeout' : 'linger'}\`, or register it as a handler`];
  const who = escapeText([...work.names].join(', '));
  const complaint = `lastrites: ${what} that other listeners started (${who}) was cut after ${Math.round(duration)} ms. ${remedy}.\n`;
  return { linger: { duration, status: 'timeout' }, hasCutWork, complaint };
}
