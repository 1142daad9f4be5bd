import { Executors } from '../../src/executors/executors.js';
import { DEFAULT_TIMEOUT } from '../../src/plan/options.js';
import { runsFor } from '../../src/plan/plan.js';
import { reviveReason } from '../../src/plan/reason.js';
import type { Policy } from '../../src/plan/types.js';
import { Run } from '../../src/run/coordinator.js';
import { createRow, ranOutOfTime, type Outcome } from '../../src/run/outcome.js';
import type { Executor, Observer, Result } from '../../src/run/ports.js';
import { clock, settleBy } from '../../src/runtime/clock.js';
import { describeInterruption, describeTimeout } from '../../src/runtime/error-info.js';
import { tryCall } from '../../src/runtime/errors.js';
import { createRequire, setHostFiles } from '../../src/runtime/files.js';
import { readThreadStack } from '../../src/runtime/inspector.js';
import { EXIT_CALLED } from '../../src/runtime/trap-exit.js';
import { SHORT_WAIT_MS } from '../../src/timing.js';
import type { WatchdogData } from '../../src/watchdog/messages.js';
import { DirectOutput } from './direct-output.js';
import type { HandlerRecord, JournalReader } from './journal-reader.js';
import type { MainThreadLink } from './main-thread-link.js';
import { createRemoteHandler } from './remote-handler.js';
import { RescueEnding } from './rescue-ending.js';
import { countEarlierAttempts, MAIN_STUCK, RescueExecutor } from './rescue-executor.js';
import { closeRow, completeRow } from './rows.js';

/** A takeover. It is prepared while the main thread is silent, and cancelled if that comes back. */
export class Rescue {
  readonly #data: WatchdogData;
  readonly #journal: JournalReader;
  readonly #output: DirectOutput;
  readonly #executors: Executors;

  constructor(data: WatchdogData, journal: JournalReader) {
    this.#data = data;
    this.#journal = journal;
    this.#output = new DirectOutput(data.logFiles);
    const { env = {}, flags = [], files } = journal.latest.environment ?? {};
    if (files) setHostFiles(files);
    setUpYarn(flags);
    this.#executors = new Executors({
      getFlags: () => flags,
      timeout: this.#policy.timeout,
      maxRunners: data.maxThreads,
      resourceLimits: data.resourceLimits,
      write: this.#output.write,
    });
    this.#executors.env = env;
    for (const { step, attempt } of this.#findOpen())
      if (!attempt || step.source === 'parts') this.#executors.expect(step);
    this.#executors.warm();
  }

  get #policy(): Policy {
    return this.#journal.latest.ending?.policy ?? this.#data.policy;
  }

  cancel(): void {
    void this.#executors.stop();
  }

  /** Finishes the run, reports, and sees to it that the process ends. */
  async run(main: MainThreadLink): Promise<void> {
    this.#journal.read();
    main.listen();
    const ending = new RescueEnding(this.#data, this.#journal, main, this.#output);
    const locate = async (): Promise<string | undefined> =>
      main.state === 'waiting' ? undefined : main.ask(() => main.locate(), SHORT_WAIT_MS);
    const [stuckAt, resumed] = await Promise.all([locate(), this.#closeBegun(main)]);
    const executor = new RescueExecutor(
      this.#journal,
      this.#executors,
      main,
      this.#output,
      resumed,
    );
    void executor.halt();
    if (main.state === 'waiting') {
      // As in any run, a module is to be on its thread before a function of its phase can block.
      const ms = Math.min(ending.deadline - clock.now(), DEFAULT_TIMEOUT) / 10;
      await settleBy(
        clock.now() + ms,
        this.#executors.ready().catch(() => {}),
      );
    }
    const outcome = await this.#runRest(main, executor);
    await main.recover();
    if (main.state !== 'waiting')
      Object.assign(outcome, { cutBy: 'watchdog', stuckAt: stuckAt ?? (await locate()) });

    const stopping = settleBy(clock.now() + SHORT_WAIT_MS, Promise.resolve(this.#executors.stop()));
    const halting = executor.halt();
    const code = await ending.report(outcome);
    await stopping;
    await ending.exit(code, this.#executors.hasThreadAtWork || (await halting) === true);
  }

  /** The handlers of this run that have no row. */
  #findOpen(): HandlerRecord[] {
    const trigger = this.#journal.latest.start?.trigger;
    return [...this.#journal.records.values()].filter(
      ({ step, row }) => !row && runsFor(step, trigger),
    );
  }

  /** Gives a row to each handler that had begun and cannot go on. Returns those that can. */
  async #closeBegun(main: MainThreadLink): Promise<HandlerRecord[]> {
    const begun = this.#findOpen().filter(({ attempt }) => attempt);
    // A stuck main thread loses the run only once the time of all these is up.
    const canGoOn = ({ step, dispatches }: HandlerRecord): boolean =>
      main.state === 'waiting' && (dispatches.size > 0 || step.source === 'parts');
    const unfinished: Result =
      main.state === 'waiting'
        ? { status: 'failed', error: describeInterruption(EXIT_CALLED), endedAt: clock.now() }
        : {
            status: 'timeout',
            error: describeTimeout(`unfinished while ${MAIN_STUCK}`),
            endedAt: clock.now(),
          };
    const close = async (record: HandlerRecord): Promise<void> => {
      const row = (record.row = closeRow(record, this.#journal, unfinished));
      const running = [...record.dispatches.values()].find(
        (one) => !this.#journal.findResult(one),
      )?.source;
      if (!running || !('threadId' in running)) return;
      const stuckAt = await main.ask(() => readThreadStack(running.threadId), SHORT_WAIT_MS);
      if (stuckAt) row.stuckAt = stuckAt;
    };
    await Promise.all(begun.filter((record) => !canGoOn(record)).map(close));
    return begun.filter(canGoOn);
  }

  async #runRest(main: MainThreadLink, executor: Executor): Promise<Outcome> {
    const { records, latest } = this.#journal;
    const open = this.#findOpen();
    const earlierRows = [...records.values()].flatMap(({ row }) => row ?? []);
    const canRun = ({ step, value }: HandlerRecord): boolean =>
      step.where === 'main'
        ? main.state === 'waiting'
        : main.isReachable || step.source === 'none' || Boolean(value);
    // Under 'stop', the phase in which something has gone wrong is the last.
    const failed = this.#policy.onError === 'stop' ? earlierRows.filter(({ error }) => error) : [];
    const lastPhase = Math.min(...failed.map(({ phase }) => phase), Infinity);
    const isStopped =
      main.state !== 'waiting' && this.#policy.onError === 'stop' && Boolean(latest.phase);
    const runnable = open.filter(
      (record) => !isStopped && record.step.phase <= lastPhase && canRun(record),
    );
    const skipped = main.state === 'waiting' ? undefined : describeTimeout(MAIN_STUCK);
    for (const record of open) record.row = createRow(record.step, skipped);
    // A retry must not go beyond those that are left.
    for (const record of runnable) record.step.retries -= countEarlierAttempts(record);

    const handlerEnd: Observer['handlerEnd'] = (step, row) => {
      const record = records.get(step.id) as HandlerRecord;
      record.row = completeRow(record, this.#journal, row);
      this.#executors.forget(step);
      if (ranOutOfTime(row)) void main.recover(step.id);
    };
    const outcome = await new Run(
      runnable.map((record) => createRemoteHandler(record, main)),
      {
        clock,
        executor,
        observer: { handlerEnd },
        policy: this.#policy,
        reason: latest.start ? reviveReason(latest.start.reason) : { type: 'stall' },
        trigger: latest.start?.trigger,
        startedAt: latest.start?.startedAt ?? clock.now(),
        earlierRows,
      },
    ).start();
    const rows = [...records.values()].map(({ step, row }) => row ?? createRow(step));
    return { ...outcome, rows: rows.toSorted((a, b) => a.phase - b.phase) };
  }
}

/** Under Yarn PnP, our files and piscina are in archives that only its preload can open. */
function setUpYarn(flags: readonly string[]): void {
  const file = flags.map((flag) => /^--require=(.*\.pnp\.c?js)$/.exec(flag)?.[1]).find(Boolean);
  if (file && !process.versions.pnp)
    tryCall(() => (createRequire(file)(file) as { setup(): void }).setup());
}
