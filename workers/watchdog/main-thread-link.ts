import { clock, settleBy } from '../../src/runtime/clock.js';
import { connectInspector, evaluateIn, readStack } from '../../src/runtime/inspector.js';
import { SHARED_STATE_KEY } from '../../src/runtime/shared-state.js';
import type { MainThreadCalls } from '../../src/watchdog/messages.js';

/** How long the main thread gets for a request that runs none of the user's code. */
export const ANSWER = 100;

/**
 * The watchdog's reach into the main thread. The inspector runs a request in the middle of whatever
 * JavaScript is stuck there; inside a native call, it does not answer. The stuck code is never
 * unwound: `Runtime.terminateExecution` corrupts Node's async stack and kills the process.
 */
export class MainThreadLink {
  /** The main thread has answered, so it can be expected to again. */
  isReachable = false;
  /** It stands at a debugger's breakpoint, which is no stall. */
  isPaused = false;
  /** Resolves once the two fields above are known, which may be never. */
  readonly probed: Promise<void>;
  readonly #session = connectInspector();
  readonly #evaluate = this.#session ? evaluateIn(this.#session) : () => Promise.resolve(undefined);
  readonly #bridge: number;

  constructor(bridge: number) {
    this.#bridge = bridge;
    this.probed = this.#probe();
  }

  call<Name extends keyof MainThreadCalls>(
    name: Name,
    ...args: Parameters<MainThreadCalls[Name]>
  ): Promise<ReturnType<MainThreadCalls[Name]> | undefined> {
    const bridge = `globalThis[Symbol.for('${SHARED_STATE_KEY}')].bridges[${this.#bridge}]`;
    const expression = `${bridge}.${name}(...${JSON.stringify(args)})`;
    return this.#evaluate(expression) as Promise<ReturnType<MainThreadCalls[Name]> | undefined>;
  }

  /** The answer to `request`, unless the main thread is out of reach or too slow. */
  ask<Answer>(request: () => Promise<Answer>, patience = ANSWER): Promise<Answer | undefined> {
    return this.isReachable
      ? settleBy(clock.now() + patience, request())
      : Promise.resolve(undefined);
  }

  locate(): Promise<string | undefined> {
    return readStack(this.#evaluate);
  }

  close(): void {
    this.#session?.disconnect();
  }

  async #probe(): Promise<void> {
    const session = this.#session;
    const isDebugged = await this.#evaluate(`!!process.getBuiltinModule('node:inspector').url()`);
    // Enabling the debugger is slow in a large program, so it is done only where one can be attached.
    if (session && isDebugged) {
      session.on('Debugger.paused', () => (this.isPaused = true));
      session.on('Debugger.resumed', () => (this.isPaused = false));
      await new Promise((resolve) => session.post('Debugger.enable', resolve));
    }
    this.isReachable = isDebugged !== undefined;
  }
}
