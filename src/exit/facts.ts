import type { Settings } from '../plan/options.js';
import type { Reporter } from '../report/reporter.js';
import type { Outcome } from '../run/outcome.js';
import { listHolders } from '../runtime/holders.js';
import type { FollowedWork } from '../waiting/followed-work.js';
import { hasExitBegun } from './exit-listener.js';

type Facts = Pick<Outcome, 'linger' | 'hasCutWork' | 'heldBy' | 'cutBy'>;

export interface ExitFactsOptions {
  settings: Settings;
  reporter: Reporter;
  /** The I/O that function handlers have started and not awaited. */
  functions: FollowedWork;
  isForced(): boolean;
}

/** What happens around a run, which the run cannot know: for the report, and for lines beside it. */
export class ExitFacts {
  readonly #options: ExitFactsOptions;
  readonly #facts: Facts = {};

  constructor(options: ExitFactsOptions) {
    this.#options = options;
  }

  /** The application's own shutdown has run out of time. */
  noteAppTimeout(): void {
    this.#facts.heldBy = listHolders();
  }

  /** The wait for other listeners' work is over. */
  noteLinger({ complaints, ...facts }: Facts & { complaints: readonly string[] }): void {
    Object.assign(this.#facts, facts);
    for (const complaint of complaints) this.#options.reporter.say(complaint);
  }

  noteHookTimeout(): void {
    this.#facts.hasCutWork = true;
    this.#options.reporter.say(
      'a hook of signal-exit returned true, and had not ended the process in time.',
    );
  }

  /**
   * A stream was still behind with its writes to a file. The advice is for a function handler that
   * ended the stream, and not for a user who has set `linger`, and so has chosen to cut work.
   */
  noteCutWrites(): void {
    const { reporter, settings } = this.#options;
    const hasCalled = reporter.report?.handlers.some(
      (row) => row.where === 'main' && row.attempts > 0,
    );
    if (!hasCalled || this.#options.isForced() || settings.linger !== undefined) return;
    reporter.say(
      'file writes may have been cut, as a stream was still behind at the exit. If a handler ends a logger, ' +
        "return a promise for that, such as `once(transport, 'finish')` for winston.",
    );
  }

  /** Adds the facts to an outcome, whether the main thread or the watchdog finished the run. */
  complete(outcome: Outcome): Outcome {
    const { functions, reporter, settings } = this.#options;
    // If a wait timed out, `heldBy` was taken at that moment. Otherwise take it now.
    this.#facts.heldBy ??= listHolders();
    if (hasExitBegun() && settings.linger === undefined && functions.holdsData) {
      reporter.say(
        `process.exit() has cut I/O that a handler started (${functions.listCallers().join(', ')}). ` +
          'Make that I/O synchronous, or move it to a module.',
      );
      this.#facts.cutBy = 'exit';
      functions.stop();
    }
    const cutBy = this.#options.isForced() ? 'sigint' : (outcome.cutBy ?? this.#facts.cutBy);
    return { ...outcome, ...this.#facts, cutBy };
  }
}
