import type { Job } from '../run/ports.js';
import { clock } from '../runtime/clock.js';
import { getShareOfRest } from '../timing.js';

/** A further runner is started once jobs have waited this long for one. */
const GROWTH_DELAY_MS = 10;
/** The share of the cores' time from which another runner would only slow the others down. */
const SATURATED = 0.6;

/**
 * Says when a pool's queue has waited long enough for another runner. The waits of successive parts add
 * up, so that thousands of short ones spread over the cores as a few long ones do.
 */
export class Growth {
  readonly #cores: number;
  readonly #onDue: () => void;
  #waited = 0;
  #since: number | undefined;
  #cancel: (() => void) | undefined;

  constructor(cores: number, onDue: () => void) {
    this.#cores = cores;
    this.#onDue = onDue;
  }

  /**
   * Starting a thread takes CPU time from the handlers that are running. So while those keep the
   * cores busy, a job waits for their threads, but for no more than a tenth of its time. Four gzip
   * handlers on two cores take a sixth longer without this.
   */
  startWait({ handler, part, endsAt }: Job, runners: number): void {
    if (this.#cancel) return;
    if (part === undefined) this.#waited = 0;
    const isPatient = runners >= this.#cores && !handler.step.reserve;
    const limit = clock.now() + (isPatient ? getShareOfRest(endsAt - clock.now()) : 0);
    const wait = (ms: number): void => {
      const [since, usage] = [clock.now(), process.cpuUsage()];
      this.#cancel = clock.at(since + ms, () => {
        const { user, system } = process.cpuUsage(usage);
        const load = (user + system) / 1000 / (clock.now() - since) / this.#cores;
        if (load >= SATURATED && clock.now() < limit) return wait(4 * GROWTH_DELAY_MS);
        // One more turn, for the replies that came in while the main thread was busy.
        this.#cancel = clock.onNextTurn(() => this.#grow());
      });
    };
    // If this turn's replies free a runner, it was the main thread that was behind.
    this.#cancel = clock.onNextTurn(() => {
      this.#since = clock.now();
      wait(GROWTH_DELAY_MS - this.#waited);
    });
  }

  endWait(): void {
    if (this.#since !== undefined) this.#waited += clock.now() - this.#since;
    this.#cancel?.();
    this.#cancel = this.#since = undefined;
  }

  #grow(): void {
    this.endWait();
    this.#waited = 0;
    this.#onDue();
  }
}
