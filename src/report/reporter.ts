import { anExitCode } from '../plan/check.js';
import type { Settings } from '../plan/options.js';
import type { Report } from '../plan/report-types.js';
import type { Outcome } from '../run/outcome.js';
import { showValue } from '../runtime/errors.js';
import { callSafely, escapeText, write } from '../runtime/output.js';
import { tryToDescribe } from '../runtime/try-to-describe.js';
import { buildReport } from './build.js';
import { publish, saveProvisional, type ReportTargets } from './publish.js';

export interface ReporterHooks {
  /** Adds what the run itself does not know. */
  complete(outcome: Outcome): Outcome;
  onEnd(report: Report): void;
}

/** Turns a run's outcome into its report and exit code, and tells those who asked. */
export class Reporter {
  readonly targets: ReportTargets;
  /** The promise of an asynchronous reporter. */
  reporting: Promise<unknown> | undefined;
  hasCrashed = false;
  /** What `exit(code)` asked for. */
  requestedCode = 0;
  readonly #settings: Settings;
  readonly #hooks: ReporterHooks;
  #last: Report | undefined;
  /** The inputs of the last `settle`. While they are the same, the report is not made again. */
  #basis: string | undefined;
  #isAnnounced = false;

  constructor(settings: Settings, print: ReportTargets['print'], hooks: ReporterHooks) {
    const { reporter = print, reportFile } = settings;
    this.targets = { print: typeof reporter === 'string' ? reporter : 'nothing', file: reportFile };
    this.#settings = settings;
    this.#hooks = hooks;
  }

  /** The report as it was last published. */
  get report(): Report | undefined {
    return this.#last;
  }

  /** The exit code that the application has asked for, as the system will see it. */
  get ownCode(): number {
    return this.requestedCode || Number(process.exitCode) & 255 || Number(this.hasCrashed);
  }

  /**
   * The report, published the first time. If the application's code changes afterwards, or the
   * exit is forced, the next call corrects the report and its file.
   */
  settle(given: Outcome): Report {
    const outcome = this.#hooks.complete(given);
    const basis = `${this.ownCode} ${outcome.cutBy} ${outcome.linger?.status} ${outcome.hasCutWork}`;
    if (this.#last && this.#basis === basis) return this.#last;
    const report = this.#build(outcome);
    const targets: ReportTargets = this.#last
      ? { ...this.targets, print: 'nothing' }
      : this.targets;
    this.#last = report;
    this.#basis = basis;
    publish(report, targets, write);
    this.announce(report);
    return report;
  }

  /** Prints a line beside the report, unless stderr is for JSON. */
  say(text: string | undefined): void {
    if (text && this.targets.print !== 'json') write(2, `lastrites: ${escapeText(text)}\n`);
  }

  /**
   * Like `say`, for a hint about the set-up. Nothing is lost without it, so `reporter: false`
   * silences it.
   */
  advise(findAdvice: () => string | undefined): void {
    if (this.#settings.reporter !== false) this.say(tryToDescribe(findAdvice));
  }

  /** Saves a report for a process that is exiting although no run has started. */
  saveUnrun(outcome: Outcome): void {
    const report = { ...buildReport(outcome, 0), exitCode: this.ownCode };
    publish(report, { ...this.targets, print: 'nothing' }, write);
  }

  reportProvisionally(outcome: Outcome): void {
    const { file } = this.targets;
    if (file) saveProvisional(buildReport(outcome, this.ownCode), file);
  }

  /** Corrects the file, where an `exit` listener has had the last word on the code. */
  amend(exitCode: number): void {
    if (!this.#last || this.#last.exitCode === exitCode) return;
    this.#last = { ...this.#last, exitCode };
    publish(this.#last, { ...this.targets, print: 'nothing' }, write);
  }

  judge(outcome: Outcome): Report {
    return this.#build(this.#hooks.complete(outcome));
  }

  /** Calls the reporter function and the `end` listeners, once. Returns whether it did now. */
  announce(report: Report): boolean {
    this.#last = report;
    if (this.#isAnnounced) return false;
    this.#isAnnounced = true;
    const { reporter } = this.#settings;
    if (typeof reporter === 'function')
      this.reporting = callSafely('`reporter`', () => reporter(report));
    this.#hooks.onEnd(report);
    return true;
  }

  #build(outcome: Outcome): Report {
    const report = buildReport(outcome, this.ownCode);
    void callSafely('`exitCode`', () => {
      const code = this.#settings.exitCode?.(report) ?? report.exitCode;
      if (!anExitCode.accepts(code)) {
        throw new TypeError(`It returned ${showValue(code)}. Return ${anExitCode.expected}.`);
      }
      report.exitCode = code;
    });
    return report;
  }
}
