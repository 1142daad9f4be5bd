import { Executors } from '../../src/executors/executors.js';
import { DEFAULT_TIMEOUT } from '../../src/plan/options.js';
import { runsFor } from '../../src/plan/plan.js';
import { reviveReason } from '../../src/plan/reason.js';
import type { HandlerReport } from '../../src/plan/report-types.js';
import type { Payload, Policy } from '../../src/plan/types.js';
import { buildReport } from '../../src/report/build.js';
import { publish } from '../../src/report/publish.js';
import { Run } from '../../src/run/coordinator.js';
import { createRow, roundTime, type Outcome } from '../../src/run/outcome.js';
import { clock, settleBy, sleepUntil } from '../../src/runtime/clock.js';
import { describeTimeout, reviveError } from '../../src/runtime/error-info.js';
import { readThreadStack } from '../../src/runtime/inspector.js';
import { PendingRuns, Risk } from '../../src/runtime/shared-state.js';
import type { WatchdogData } from '../../src/watchdog/messages.js';
import { DirectOutput } from './direct-output.js';
import type { HandlerRecord, JournalReader } from './journal-reader.js';
import { killProcess } from './kill.js';
import { ANSWER, type MainThreadLink } from './main-thread-link.js';

/** For a stack, which is worth little of the time that is left. */
const GLANCE = 40;
/** From the deadline to the kill, if the main thread does not manage the exit. */
const LAST_RESORT = 450;

/** A takeover. It is prepared while the main thread is silent, and cancelled if that comes back. */
export class Rescue {
  readonly #data: WatchdogData;
  readonly #ledger: JournalReader;
  readonly #output = new DirectOutput();
  readonly #executors: Executors;

  constructor(data: WatchdogData, ledger: JournalReader) {
    this.#data = data;
    this.#ledger = ledger;
    const { env = {}, execArgv = [] } = ledger.latest.environment ?? {};
    this.#executors = new Executors({
      env,
      execArgv,
      timeout: this.#policy.timeout,
      maxRunners: data.maxThreads,
      resourceLimits: data.resourceLimits,
      write: this.#output.write,
    });
    for (const { step } of this.#findUnstarted()) this.#executors.expect(step);
    this.#executors.warm();
  }

  get #policy(): Policy {
    return this.#ledger.latest.policy?.policy as Policy;
  }

  cancel(): void {
    void this.#executors.stop();
  }

  async run(main: MainThreadLink): Promise<void> {
    this.#ledger.read();
    const { start, ending, counted } = this.#ledger.latest;
    const pendingRuns = new PendingRuns(this.#data.pendingRuns);
    if (!ending || counted) pendingRuns.enter();
    const startedAt = start?.startedAt ?? clock.now();
    const deadline = ending?.deadline ?? clock.now() + this.#policy.timeout;

    const [stuckAt] = await Promise.all([
      main.ask(() => main.locate(), GLANCE),
      this.#closeAccounts(main, startedAt),
    ]);
    const halting = main.ask(() => main.call('halt'));
    const outcome: Outcome = {
      ...(await this.#runRemaining(main, startedAt)),
      cutBy: 'watchdog',
      stuckAt,
    };
    const stopping = this.#executors.stop();
    const until = (slack: number): number =>
      Math.max(clock.now() + GLANCE, Math.min(deadline + slack, clock.now() + DEFAULT_TIMEOUT));
    const code = await this.#report(main, outcome, until(LAST_RESORT - 100));
    if (stopping) await settleBy(clock.now() + GLANCE, stopping);

    // The threads that the main thread started cannot be seen to end, so there is always some risk.
    const isSeen = this.#executors.hasBusyThread || (await halting) === Risk.seen;
    pendingRuns.note(code, isSeen ? Risk.seen : Risk.suspected);
    if (!pendingRuns.finish()) return;
    pendingRuns.release();
    void main.call('leave');
    await sleepUntil(
      main.isReachable ? Math.max(until(LAST_RESORT), clock.now() + ANSWER) : clock.now() + GLANCE,
    );
    killProcess();
  }

  #findUnstarted(): HandlerRecord[] {
    const trigger = this.#ledger.latest.start?.trigger;
    return [...this.#ledger.accounts.values()].filter(
      ({ step, attempt, row }) => !attempt && !row && runsFor(step, trigger),
    );
  }

  /** Gives a row to each handler that had begun. None of them is run again. */
  async #closeAccounts(main: MainThreadLink, startedAt: number): Promise<void> {
    const begun = [...this.#ledger.accounts.values()].filter(({ attempt, row }) => attempt && !row);
    await Promise.all(
      begun.map(async (account) => {
        const { step, attempt, beganAt = 0, witness, result } = account;
        const inTime = result && attempt && result.endedAt < attempt.deadline ? result : undefined;
        const error = inTime
          ? inTime.error
          : describeTimeout('unfinished while the main thread was stuck');
        const isRunning = witness && !result;
        const stuckAt =
          isRunning && (await main.ask(() => readThreadStack(witness.threadId), GLANCE));
        account.row = {
          ...createRow(step, error),
          status: inTime?.status ?? 'timeout',
          attempts: attempt?.attempt ?? 1,
          start: roundTime(beganAt - startedAt),
          duration: roundTime((result?.endedAt ?? clock.now()) - beganAt),
          ...(stuckAt && { stuckAt }),
        };
      }),
    );
  }

  async #runRemaining(main: MainThreadLink, startedAt: number): Promise<Outcome> {
    const { accounts, latest } = this.#ledger;
    const unstarted = this.#findUnstarted();
    const canRun = ({ step, value }: HandlerRecord): boolean =>
      step.where !== 'main' && (main.isReachable || step.source === 'none' || Boolean(value));
    // Under 'stop', the phase that the main thread is stuck in is the last.
    const isStopped = this.#policy.onError === 'stop' && Boolean(latest.phase);
    const runnable = isStopped ? [] : unstarted.filter(canRun);
    const skipped = describeTimeout('the main thread was stuck');
    for (const account of unstarted) account.row = createRow(account.step, skipped);

    const run = new Run(
      runnable.map((account) => ({
        step: account.step,
        read: () => this.#readPayload(main, account),
      })),
      {
        clock,
        executor: this.#executors,
        observer: {
          handlerEnd: ({ id }, row) => void Object.assign(accounts.get(id) ?? {}, { row }),
        },
        policy: this.#policy,
        reason: latest.start ? reviveReason(latest.start.reason) : { type: 'stall' },
        trigger: latest.start?.trigger,
        startedAt,
      },
    );
    const outcome = await run.start();
    const rows: HandlerReport[] = [...accounts.values()].map(
      ({ step, row }) => row ?? createRow(step),
    );
    return { ...outcome, rows: rows.toSorted((a, b) => a.phase - b.phase) };
  }

  async #readPayload(main: MainThreadLink, account: HandlerRecord): Promise<Payload> {
    if (account.step.source === 'none' || !main.isReachable) {
      return { data: account.value?.data, transfer: [] };
    }
    await main.call('sendPayload', account.step.id);
    this.#ledger.read();
    const { payload, error = describeTimeout('the main thread gave no data') } =
      account.payload ?? {};
    if (!payload) throw reviveError(error);
    return payload;
  }

  /** Returns the exit code. */
  async #report(main: MainThreadLink, outcome: Outcome, limit: number): Promise<number> {
    const { targets, hasCustomReporter } = this.#data;
    const { reason: _mainHasIt, ...facts } = outcome;
    const judged = await main.ask(() => main.call('judge', facts));
    const report = judged ?? buildReport(outcome, this.#ledger.latest.ending?.ownCode ?? 0);
    const printError = (text: string): void => this.#output.write(2, text);
    // A main thread that hangs inside process.exit() has printed the report already.
    const isPrinted = Boolean(this.#ledger.latest.counted) && !main.isReachable;
    publish(report, isPrinted ? { ...targets, print: 'nothing' } : targets, printError);
    const isAnnounced = await main.ask(() => main.call('announce', report), limit - clock.now());
    if (hasCustomReporter && !isAnnounced && !isPrinted)
      publish(report, { print: 'text' }, printError);
    if (!main.isReachable && (targets.print === 'text' || targets.print === 'trouble')) {
      printError('lastrites: the main thread cannot be reached, so a signal ends the process\n');
    }
    await settleBy(Math.max(limit, clock.now() + GLANCE), this.#output.drained());
    return report.exitCode;
  }
}
