import { Executors } from '../../src/executors/executors.js';
import { DEFAULT_TIMEOUT } from '../../src/plan/options.js';
import { reviveReason } from '../../src/plan/reason.js';
import type { Policy, Step } from '../../src/plan/types.js';
import { Run } from '../../src/run/coordinator.js';
import { ranOutOfTime, type Outcome } from '../../src/run/outcome.js';
import type { Executor, Observer } from '../../src/run/ports.js';
import { clock, settleBy } from '../../src/runtime/clock.js';
import { describeTimeout, type ErrorInfo } from '../../src/runtime/error-info.js';
import { tryCall } from '../../src/runtime/errors.js';
import { createRequire, setHostFiles } from '../../src/runtime/files.js';
import { SHORT_WAIT_MS } from '../../src/timing.js';
import type { WatchdogData } from '../../src/watchdog/messages.js';
import { DirectOutput } from './direct-output.js';
import type { JournalReader } from './journal-reader.js';
import type { MainThreadLink } from './main-thread-link.js';
import { createRemoteHandler } from './remote-handler.js';
import { RescueEnding } from './rescue-ending.js';
import { MAIN_STUCK, RescueExecutor } from './rescue-executor.js';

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
    for (const { step, attempt } of journal.listOpen())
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
      main.state === 'insideExit' ? undefined : main.ask(() => main.locate(), SHORT_WAIT_MS);
    const locating = locate();
    const executor = new RescueExecutor(this.#journal, this.#executors, main, this.#output);
    void executor.halt();
    if (main.state === 'insideExit') {
      // As in any run, a module is to be on its thread before a function of its phase can block.
      const ms = Math.min(ending.deadline - clock.now(), DEFAULT_TIMEOUT) / 10;
      await settleBy(
        clock.now() + ms,
        this.#executors.ready().catch(() => {}),
      );
    }
    const outcome = await this.#runRest(main, executor);
    await main.recover();
    if (main.state !== 'insideExit')
      Object.assign(outcome, { cutBy: 'watchdog', stuckAt: (await locating) ?? (await locate()) });

    const stopping = settleBy(clock.now() + SHORT_WAIT_MS, Promise.resolve(this.#executors.stop()));
    const halting = executor.halt();
    const code = await ending.report(outcome);
    await stopping;
    await ending.exit(code, this.#executors.hasThreadAtWork || (await halting) === true);
  }

  #runRest(main: MainThreadLink, executor: Executor): Promise<Outcome> {
    const { records, latest, progress } = this.#journal;
    const findObstacle = ({ id, where, source }: Step): ErrorInfo | undefined => {
      const canRun =
        where === 'main'
          ? main.state === 'insideExit'
          : main.isReachable || source === 'none' || records.get(id)?.value;
      return canRun ? undefined : describeTimeout(MAIN_STUCK);
    };
    const handlerEnd: Observer['handlerEnd'] = (step, row) => {
      this.#executors.forget(step);
      if (ranOutOfTime(row)) void main.recover(step.id);
    };
    const handlers = [...records.values()].map((record) => createRemoteHandler(record, main));
    return new Run(handlers, {
      clock,
      executor,
      observer: { handlerEnd },
      policy: this.#policy,
      reason: latest.start ? reviveReason(latest.start.reason) : { type: 'stall' },
      trigger: latest.start?.trigger,
      startedAt: latest.start?.startedAt ?? clock.now(),
      earlier: progress,
      findObstacle,
    }).start();
  }
}

/** Under Yarn PnP, our files and piscina are in archives that only its preload can open. */
function setUpYarn(flags: readonly string[]): void {
  const file = flags.map((flag) => /^--require=(.*\.pnp\.c?js)$/.exec(flag)?.[1]).find(Boolean);
  if (file && !process.versions.pnp)
    tryCall(() => (createRequire(file)(file) as { setup(): void }).setup());
}
