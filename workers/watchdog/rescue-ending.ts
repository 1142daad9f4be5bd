import type { Report } from '../../src/plan/report-types.js';
import { buildReport } from '../../src/report/build.js';
import { isText, publish, saveProvisional } from '../../src/report/publish.js';
import type { Outcome } from '../../src/run/outcome.js';
import { clock, sleepUntil } from '../../src/runtime/clock.js';
import type { DirectOutput } from '../../src/runtime/direct-output.js';
import {
  EXIT_TIMEOUT,
  Parking,
  PendingRuns,
  Risk,
  Verdict,
} from '../../src/runtime/shared-state.js';
import {
  DEFAULT_TIMEOUT,
  MAIN_ANSWER_MS,
  OVERTIME_LIMIT_MS,
  REPORT_LIMIT_MS,
  SHORT_WAIT_MS,
  WATCHDOG_KILL_MS,
} from '../../src/timing.js';
import { Heartbeat } from '../../src/watchdog/heartbeat.js';
import { LastResort } from '../../src/watchdog/last-resort.js';
import type { WatchdogData } from '../../src/watchdog/messages.js';
import type { JournalReader } from './journal-reader.js';
import { killProcess } from './kill.js';
import type { MainThreadLink } from './main-thread-link.js';

/** The watchdog's side of the way out: the report, the count, and the kill behind the exit. */
export class RescueEnding {
  deadline: number;
  readonly #data: WatchdogData;
  readonly #latest: JournalReader['latest'];
  readonly #main: MainThreadLink;
  readonly #output: DirectOutput;
  readonly #pendingRuns: PendingRuns;
  readonly #verdict: Verdict;

  constructor(
    data: WatchdogData,
    { latest, deadline }: JournalReader,
    main: MainThreadLink,
    output: DirectOutput,
  ) {
    this.#data = data;
    this.#latest = latest;
    this.#main = main;
    this.#output = output;
    this.#pendingRuns = new PendingRuns(data.sharedCells);
    this.#verdict = new Verdict(data.sharedCells);
    new Heartbeat(data.heartbeat).enter(this.#pendingRuns);
    this.deadline = deadline;
  }

  /** The exit has been forced, so the waits count from now. */
  hurry(): void {
    this.deadline = Math.min(this.deadline, clock.now());
  }

  reportProvisionally(outcome: Outcome): void {
    const { file } = this.#data.targets;
    if (file) saveProvisional(this.#judgeAlone(outcome), file);
  }

  /** Returns the exit code. */
  async report(outcome: Outcome): Promise<number> {
    const { targets, hasCustomReporter } = this.#data;
    const { write } = this.#output;
    const main = this.#main;
    const limit = this.#pastDeadline(REPORT_LIMIT_MS, SHORT_WAIT_MS);
    const { reason: _mainHasIt, ...facts } = outcome;
    const judged = await main.ask(['judge', facts], Math.max(limit, clock.now() + MAIN_ANSWER_MS));
    const report = judged ?? this.#judgeAlone(outcome);
    // A main thread that hangs inside process.exit() has printed the report already.
    const isPrinted = Boolean(this.#latest.counted) && !main.isReachable;
    publish(report, isPrinted ? { ...targets, print: 'nothing' } : targets, write);
    await this.#output.catchUp(this.deadline);
    const isAnnounced = await main.ask(
      ['announce', report],
      Math.max(limit, clock.now() + SHORT_WAIT_MS),
    );
    if (hasCustomReporter && !isAnnounced && !isPrinted) publish(report, { print: 'text' }, write);
    if (!main.isReachable && isText(targets)) {
      write(2, 'lastrites: the main thread cannot be reached, so a signal ends the process\n');
    }
    await this.#output.drain(Math.max(limit, clock.now() + SHORT_WAIT_MS));
    return report.exitCode;
  }

  /** Counts the run. If it was the last, the process ends, by a kill if need be. */
  async exit(code: number, isModuleRunning: boolean): Promise<void> {
    const main = this.#main;
    const isInsideExit = main.isInsideExit && main.isReachable;
    // Stuck code may have started any kind of work, so outside `process.exit()` a risk is
    // suspected.
    this.#verdict.note(
      code,
      isModuleRunning ? Risk.seen : isInsideExit ? Risk.none : Risk.suspected,
    );
    const isLast = new Heartbeat(this.#data.heartbeat).finish(this.#pendingRuns);
    if (isInsideExit) main.tell(['resume']);
    if (!isLast) return new LastResort(this.#data.lastResort).waive();
    if (isInsideExit) {
      // The resumed exit stops this thread, so this sleep ends only if another `exit` listener is
      // stuck.
      await sleepUntil(this.#pastDeadline(OVERTIME_LIMIT_MS, MAIN_ANSWER_MS));
      this.#verdict.note(EXIT_TIMEOUT, Risk.suspected);
    }
    new Parking(this.#data.sharedCells).release();
    main.park();
    main.tell(['exit']);
    await sleepUntil(
      main.isReachable
        ? this.#pastDeadline(WATCHDOG_KILL_MS, MAIN_ANSWER_MS)
        : clock.now() + SHORT_WAIT_MS,
    );
    killProcess();
  }

  /** Builds the report without the main thread, and so without the user's `exitCode` function. */
  #judgeAlone(outcome: Outcome): Report {
    return buildReport(outcome, this.#latest.ending?.ownCode ?? 0);
  }

  /**
   * The time `ms` past the deadline, but at least `least` and at most the default timeout from now.
   */
  #pastDeadline(ms: number, least: number): number {
    return Math.max(
      clock.now() + least,
      Math.min(this.deadline + ms, clock.now() + DEFAULT_TIMEOUT),
    );
  }
}
