import { Executors } from '../../src/executors/executors.js';
import { reviveReason } from '../../src/plan/reason.js';
import type { Step } from '../../src/plan/types.js';
import { Run } from '../../src/run/coordinator.js';
import { clock, settleBy } from '../../src/runtime/clock.js';
import { DirectOutput } from '../../src/runtime/direct-output.js';
import { describeTimeout, type ErrorInfo } from '../../src/runtime/error-info.js';
import { tryCall } from '../../src/runtime/errors.js';
import { createRequire } from '../../src/runtime/file-access.js';
import { setHostFiles } from '../../src/runtime/host-files.js';
import { getShareOfRest, SHORT_WAIT_MS } from '../../src/timing.js';
import type { WatchdogData } from '../../src/watchdog/messages.js';
import type { JournalReader } from './journal-reader.js';
import { MAIN_STUCK, type MainThreadLink } from './main-thread-link.js';
import { createRemoteHandler } from './remote-handler.js';
import { RescueEnding } from './rescue-ending.js';
import { RescueExecutor } from './rescue-executor.js';

/** A takeover. It is prepared while the main thread is silent, and cancelled if that comes back. */
export class Rescue {
  readonly #data: WatchdogData;
  readonly #journal: JournalReader;
  readonly #output: DirectOutput;
  readonly #executors: Executors;
  /** The open handlers for which no runner is being started yet. */
  readonly #unexpected: Step[] = [];
  #run: Run | undefined;
  #ending: RescueEnding | undefined;
  #isForced = false;

  constructor(data: WatchdogData, journal: JournalReader) {
    this.#data = data;
    this.#journal = journal;
    this.#output = new DirectOutput(data.logFiles);
    const { env = {}, flags = [], files } = journal.latest.environment ?? {};
    if (files) setHostFiles(files);
    setUpYarn(flags);
    this.#executors = new Executors({
      getFlags: () => flags,
      timeout: journal.schedule.timeout,
      maxRunners: data.maxThreads,
      resourceLimits: data.resourceLimits,
      write: this.#output.write,
      getBacklog: this.#output.getBacklog,
      logFiles: data.logFiles,
      isRescue: true,
    });
    this.#executors.env = env;
    for (const { step, attempt } of journal.listOpen()) {
      if (attempt && step.source !== 'parts') continue;
      // Starting a runner keeps a core busy, so the handlers with a `reserve` have the first turn.
      if (step.reserve) this.#executors.expect(step);
      else this.#unexpected.push(step);
    }
    this.#executors.warm();
    const expectRest = (): void => this.#expectRest();
    void this.#executors.ready().then(expectRest, expectRest);
  }

  cancel(): void {
    void this.#executors.stop();
  }

  /** Gives up on all that is left, at the user's insistence. */
  force(): void {
    this.#isForced = true;
    this.#ending?.hurry();
    this.#run?.interrupt('sigint', 'a SIGINT forced the exit');
  }

  /** Finishes the run, reports, and sees to it that the process ends. */
  async run(main: MainThreadLink): Promise<void> {
    const journal = this.#journal;
    this.#expectRest();
    journal.read();
    main.listen(() => this.force());
    const locating = main.isInsideExit ? undefined : main.locate();
    if (!main.isInsideExit) main.park();
    const ending = (this.#ending = new RescueEnding(this.#data, journal, main, this.#output));
    const executor = new RescueExecutor(journal, this.#executors, main, this.#output);
    const run = (this.#run = this.#createRun(main, executor));
    void executor.halt();
    if (this.#isForced) this.force();
    // The main thread has seen no trigger, so the journal's `process.env` dates from a
    // registration.
    if (!journal.latest.start && this.#executors.hasModules)
      this.#executors.env = (await main.ask(['readEnv'])) ?? this.#executors.env;
    await this.#awaitThreads(ending.deadline);
    const outcome = { ...(await run.start()), stuckAt: await locating };
    // A thread that was inside a native call may have come back since.
    if (!main.isInsideExit) outcome.stuckAt ??= await main.locate();
    if (this.#isForced) outcome.cutBy = 'sigint';
    else if (!main.isInsideExit || !main.isReachable) outcome.cutBy = 'watchdog';

    const stopping = settleBy(clock.now() + SHORT_WAIT_MS, Promise.resolve(this.#executors.stop()));
    const halting = executor.halt();
    const code = await ending.report(outcome);
    await stopping;
    await ending.exit(code, this.#executors.isModuleRunning || (await halting) === true);
  }

  #expectRest(): void {
    for (const step of this.#unexpected.splice(0)) this.#executors.expect(step);
  }

  /** As in any run, a module is to be on its thread before a function of its phase can block. */
  async #awaitThreads(deadline: number): Promise<void> {
    const steps = this.#journal.listOpen().flatMap(({ step, attempt }) => (attempt ? [] : step));
    const phases = new Set(steps.filter(({ module }) => !module).map(({ phase }) => phase));
    if (this.#isForced || !steps.some(({ module, phase }) => module && phases.has(phase))) return;
    const ms = getShareOfRest(deadline - clock.now());
    await settleBy(
      clock.now() + ms,
      this.#executors.ready().catch(() => {}),
    );
  }

  #createRun(main: MainThreadLink, executor: RescueExecutor): Run {
    const { records, start, schedule, progress } = this.#journal;
    const findObstacle = ({ id, module, source }: Step): ErrorInfo | undefined => {
      const needsMain = !module || (source !== 'none' && !records.get(id)?.value);
      return needsMain && !main.isReachable ? describeTimeout(MAIN_STUCK) : undefined;
    };
    const handlers = [...records.values()].map((record) =>
      createRemoteHandler(record, main, executor.findCutTime),
    );
    return new Run(handlers, {
      startedAt: clock.now(),
      ...start,
      reason: start ? reviveReason(start.reason) : { type: 'stall' },
      clock,
      executor,
      observer: { handlerEnd: (step, row) => executor.noteEnd(step, row) },
      record(entry) {
        if (entry.type === 'phase') executor.phaseEndsAt = entry.phase.endsAt;
      },
      schedule,
      earlier: progress,
      findObstacle,
      onNearEnd: (outcome) => this.#ending?.reportProvisionally(outcome),
    });
  }
}

/** Under Yarn PnP, our files and piscina are in archives that only its preload can open. */
function setUpYarn(flags: readonly string[]): void {
  const file = flags.map((flag) => /^--require=(.*\.pnp\.c?js)$/.exec(flag)?.[1]).find(Boolean);
  if (file && !process.versions.pnp)
    tryCall(() => (createRequire(file)(file) as { setup(): void }).setup());
}
