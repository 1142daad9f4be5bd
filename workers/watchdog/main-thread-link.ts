import type { Session } from 'node:inspector';
import { timers } from '../../src/runtime/builtins.js';
import { clock, settleBy } from '../../src/runtime/clock.js';
import { describeTimeout, reviveError } from '../../src/runtime/error-info.js';
import { connectInspector, evaluateIn } from '../../src/runtime/inspector.js';
import { readStack } from '../../src/runtime/read-stack.js';
import { InspectorSessions, Parking, SHARED_STATE_KEY } from '../../src/runtime/shared-state.js';
import { MAIN_ANSWER_MS, SHORT_WAIT_MS } from '../../src/timing.js';
import { Heartbeat } from '../../src/watchdog/heartbeat.js';
import {
  RUNS_USER_CODE,
  type Entry,
  type MainThreadCall,
  type MainThreadCalls,
  type WatchdogData,
} from '../../src/watchdog/messages.js';
import type { EntryOf } from './journal-reader.js';

export const MAIN_STUCK = 'the main thread was stuck';

/** How long one inspector evaluation keeps the main thread parked, before the next takes over. */
const HOLD_MS = 5;

export type Name = keyof MainThreadCalls;
export type Request<Of extends Name> = [name: Of, ...args: Parameters<MainThreadCalls[Of]>];
export type Answer<Of extends Name> = ReturnType<MainThreadCalls[Of]>;

/**
 * The watchdog's reach into the main thread, which answers calls while it is parked. Inside
 * `process.exit()` it parks itself. A thread that is stuck is parked by the inspector, in the middle
 * of whatever JavaScript is running; inside a native call it is out of reach. The stuck code is never
 * unwound: `Runtime.terminateExecution` corrupts Node's async stack and kills the process (20 to 26).
 */
export class MainThreadLink {
  readonly isInsideExit: boolean;
  isReachable: boolean;
  /** Told when a main thread that was out of reach has answered. */
  onReturn: (() => void) | undefined;
  /** Settles when the user's code that has been asked for has returned, or has been cut off. */
  userCode: Promise<unknown> | undefined;
  readonly #data: WatchdogData;
  readonly #parking: Parking;
  readonly #sessions: InspectorSessions;
  /** The calls that have not been answered, by their serial number. */
  readonly #open = new Map<number, (answer: Omit<EntryOf<'answer'>, 'type' | 'serial'>) => void>();
  #session: Session | undefined;
  #holding: NodeJS.Timeout | undefined;
  #serial = 0;

  constructor(data: WatchdogData, { isInsideExit }: { isInsideExit: boolean }) {
    this.#data = data;
    this.#parking = new Parking(data.sharedCells);
    this.#sessions = new InspectorSessions(data.sharedCells);
    this.isInsideExit = this.isReachable = isInsideExit;
  }

  /**
   * Sets `isReachable` by the inspector. Resolves with whether a debugger has paused the main
   * thread.
   */
  async probe(): Promise<boolean> {
    let isPaused = false;
    const look = async (): Promise<void> => {
      const isDebugged = await this.#evaluate(`!!process.getBuiltinModule('node:inspector').url()`);
      const session = this.#session;
      if (!session || isDebugged === undefined) return;
      // Enabling the debugger is slow in a large program, so it is done only where one can be attached.
      if (isDebugged) {
        session.on('Debugger.paused', () => (isPaused = true));
        await new Promise((resolve) => session.post('Debugger.enable', resolve));
      }
      this.#noteReachable();
    };
    this.isReachable = false;
    await settleBy(clock.now() + MAIN_ANSWER_MS, look());
    return isPaused;
  }

  /**
   * Listens for the main thread's answers. After a takeover, the journal's port carries nothing
   * else.
   */
  listen(onCtrlC: () => void): void {
    this.#data.journal.on('message', (entry: Entry) => {
      if (entry.type !== 'answer') return;
      this.#noteReachable();
      if (entry.error?.code === 'ERR_SCRIPT_EXECUTION_INTERRUPTED') onCtrlC();
      this.#open.get(entry.serial)?.(entry);
    });
  }

  /**
   * Parks the main thread for good, as soon as it runs any JavaScript. While one evaluation lasts,
   * Node serves no other inspector request, such as for a thread's stack or from another watchdog:
   * https://github.com/nodejs/node/blob/main/src/inspector/main_thread_interface.cc
   * So evaluations take turns. Each ends only once the next is queued, and the stuck code never runs.
   */
  park(): void {
    const heartbeat = new Heartbeat(this.#data.heartbeat);
    const end = `globalThis[Symbol.for('${SHARED_STATE_KEY}')].callEnds[${this.#data.index}]`;
    let queued = 0;
    const relieve = (): void => {
      if (queued > 1) return;
      queued++;
      void this.#evaluate(`${end}.hold(${heartbeat.holdTurn + 1})`).then(() => queued--);
      heartbeat.holdTurn++;
      this.#parking.announceCall();
    };
    if (this.#holding) return;
    this.#holding = timers.setInterval(relieve, HOLD_MS);
    relieve();
    // Any answer shows that a thread which was out of reach has come back.
    this.tell(['ping']);
  }

  /**
   * Rejects with what the main thread threw. Code of the user's that is still running at `limit` is
   * cut off. Only a native call outlasts that, and the main thread is then out of reach.
   */
  call<Of extends Name>([name, ...args]: Request<Of>, limit: number): Promise<Answer<Of>> {
    const serial = ++this.#serial;
    const cutAt = RUNS_USER_CODE[name] ? limit : Infinity;
    this.#data.journal.postMessage({ serial, name, args, cutAt } satisfies MainThreadCall);
    this.#parking.announceCall();
    const answer = new Promise<Answer<Of>>((resolve, reject) => {
      const cancel = clock.at(cutAt + MAIN_ANSWER_MS, () => {
        this.isReachable = false;
        for (const settle of this.#open.values()) settle({ error: describeTimeout(MAIN_STUCK) });
      });
      this.#open.set(serial, ({ value, error }) => {
        cancel();
        this.#open.delete(serial);
        if (error) reject(reviveError(error));
        else resolve(value as Answer<Of>);
      });
    });
    if (RUNS_USER_CODE[name]) this.userCode = answer.catch(() => {});
    return answer;
  }

  /** For a call whose answer does not matter, and may never come. */
  tell<Of extends Name>(request: Request<Of>): void {
    this.call(request, Infinity).catch(() => {});
  }

  /** The answer, unless the main thread is out of reach, throws, or has not answered by `limit`. */
  async ask<Of extends Name>(
    request: Request<Of>,
    limit = clock.now() + MAIN_ANSWER_MS,
  ): Promise<Answer<Of> | undefined> {
    if (!this.isReachable) return undefined;
    return settleBy(
      limit,
      this.call(request, limit).catch(() => undefined),
    );
  }

  /** The main thread's stack, if it can be read in a moment. */
  async locate(): Promise<string | undefined> {
    if (!this.isReachable) return undefined;
    return settleBy(
      clock.now() + SHORT_WAIT_MS,
      readStack((code) => this.#evaluate(code)),
    );
  }

  /** Node prints a line at exit for a session that is still open. A parked thread needs its session. */
  close(): void {
    if (this.#holding || !this.#session) return;
    this.#session.disconnect();
    this.#session = undefined;
    this.#sessions.count(-1);
  }

  #noteReachable(): void {
    if (this.isReachable) return;
    this.isReachable = true;
    this.onReturn?.();
  }

  async #evaluate(expression: string): Promise<unknown> {
    if (!this.#session) {
      this.#sessions.count(1);
      this.#session = connectInspector();
      if (!this.#session) this.#sessions.count(-1);
    }
    return this.#session && evaluateIn(this.#session)(expression);
  }
}
