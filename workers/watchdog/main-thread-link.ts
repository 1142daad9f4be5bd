import type { Session } from 'node:inspector';
import { clock, settleBy } from '../../src/runtime/clock.js';
import { reviveError } from '../../src/runtime/error-info.js';
import { connectInspector, evaluateIn, readStack } from '../../src/runtime/inspector.js';
import { PendingRuns, SHARED_STATE_KEY } from '../../src/runtime/shared-state.js';
import { MAIN_ANSWER_MS, SHORT_WAIT_MS } from '../../src/timing.js';
import type {
  Entry,
  MainThreadCall,
  MainThreadCalls,
  WatchdogData,
} from '../../src/watchdog/messages.js';
import type { EntryOf } from './journal-reader.js';

const USER_CODE = ['read', 'pullPart', 'callFunction', 'judge', 'announce'];

type Answer<Name extends keyof MainThreadCalls> = ReturnType<MainThreadCalls[Name]>;

/**
 * The watchdog's reach into the main thread. One that waits inside `process.exit()` takes calls by
 * itself. One that is stuck is made to by the inspector, which runs a request in the middle of
 * whatever JavaScript is there; inside a native call, it does not answer. The stuck code is never
 * unwound: `Runtime.terminateExecution` corrupts Node's async stack and kills the process.
 */
export class MainThreadLink {
  /** `stuck` and `paused` (at a debugger's breakpoint, which is no stall) are within reach. */
  state: 'insideExit' | 'stuck' | 'paused' | 'unreachable';
  readonly #data: WatchdogData;
  readonly #answers = new Map<number, (entry: EntryOf<'answer'>) => void>();
  /** The open calls that run the user's code, each with its first argument: a handler's id. */
  readonly #userCalls = new Map<number, unknown>();
  /** While a main thread that was waiting is stuck in one of those. */
  #recovery: Promise<unknown> | undefined;
  #session: Session | undefined;
  #serial = 0;

  constructor(data: WatchdogData, state: 'insideExit' | 'unreachable') {
    this.#data = data;
    this.state = state;
  }

  get isReachable(): boolean {
    return this.state !== 'unreachable';
  }

  /** Tries the inspector. Resolves once `state` is known, which may be never. */
  async probe(): Promise<void> {
    this.state = 'unreachable';
    const session = (this.#session ??= connectInspector());
    const isDebugged = await this.#evaluate(`!!process.getBuiltinModule('node:inspector').url()`);
    if (!session || isDebugged === undefined) return;
    // Enabling the debugger is slow in a large program, so it is done only where one can be attached.
    if (isDebugged) {
      session.on('Debugger.paused', () => (this.state = 'paused'));
      session.on('Debugger.resumed', () => (this.state = 'stuck'));
      await new Promise((resolve) => session.post('Debugger.enable', resolve));
    }
    if (!this.isReachable) this.state = 'stuck';
  }

  /** Once the run is ours and the journal has been read, all that comes is answers. */
  listen(): void {
    this.#data.journal.on('message', (entry: Entry) => {
      if (entry.type !== 'answer') return;
      this.#answers.get(entry.serial)?.(entry);
      this.#answers.delete(entry.serial);
      this.#userCalls.delete(entry.serial);
      if (!this.#recovery || this.#userCalls.size > 0) return;
      // It was only slow.
      this.#recovery = undefined;
      this.state = 'insideExit';
      this.close();
    });
  }

  /** Rejects with what the main thread threw. It may never settle. */
  call<Name extends keyof MainThreadCalls>(
    name: Name,
    ...args: Parameters<MainThreadCalls[Name]>
  ): Promise<Answer<Name>> {
    const serial = ++this.#serial;
    if (USER_CODE.includes(name)) this.#userCalls.set(serial, args[0]);
    this.#data.journal.postMessage({ serial, name, args } satisfies MainThreadCall);
    new PendingRuns(this.#data.pendingRuns).announceCall();
    if (this.state !== 'insideExit') this.#interrupt();
    return new Promise((resolve, reject) => {
      this.#answers.set(serial, ({ value, error }) =>
        error ? reject(reviveError(error)) : resolve(value as Answer<Name>),
      );
    });
  }

  /** The answer to `request`, unless the main thread is out of reach, throws or is too slow. */
  async ask<Value>(request: () => Promise<Value>, ms = MAIN_ANSWER_MS): Promise<Value | undefined> {
    if (!this.isReachable) return undefined;
    return settleBy(
      clock.now() + ms,
      request().catch(() => undefined),
    );
  }

  /**
   * A main thread that was waiting is stuck if a call is still open for this handler, whose time is
   * up, or with no `id`, for any. Resolves once `state` is known.
   */
  recover(id?: number): Promise<unknown> | undefined {
    const isStuck = [...this.#userCalls.values()].some((open) => id === undefined || open === id);
    if (this.state === 'insideExit' && isStuck)
      this.#recovery = settleBy(
        clock.now() + SHORT_WAIT_MS,
        this.probe().then(() => this.#interrupt()),
      );
    return this.#recovery;
  }

  /** Resolves once `state` is known, if a recovery is under way. */
  get recovery(): Promise<unknown> | undefined {
    return this.#recovery;
  }

  locate(): Promise<string | undefined> {
    return readStack((expression) => this.#evaluate(expression));
  }

  close(): void {
    this.#session?.disconnect();
    this.#session = undefined;
  }

  #interrupt(): void {
    void this.#evaluate(
      `globalThis[Symbol.for('${SHARED_STATE_KEY}')].callEnds[${this.#data.index}].answer()`,
    );
  }

  async #evaluate(expression: string): Promise<unknown> {
    return this.#session && evaluateIn(this.#session)(expression);
  }
}
