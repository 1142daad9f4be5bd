// The API of @map-colonies/cleanup-registry. docs/migrating.md lists the differences.
import type { EventEmitter as Emitter } from 'node:events';
import { Executors } from '../executors/executors.js';
import { chooseHostFlags } from '../executors/host-environment.js';
import { aDelay, aTimeout, checkValue } from '../plan/check.js';
import { createHandler } from '../plan/handler.js';
import { identifyHandler } from '../plan/module-path.js';
import { Plan } from '../plan/plan.js';
import type { Handler, Step } from '../plan/types.js';
import { Run } from '../run/coordinator.js';
import { ranOutOfTime } from '../run/outcome.js';
import type { Result } from '../run/ports.js';
import { clock } from '../runtime/clock.js';
import { reviveError } from '../runtime/error-info.js';
import { isInsideHost } from '../runtime/host-mark.js';
import { getBacklog, write } from '../runtime/output.js';

export type AsyncFunc<T = unknown> = () => Promise<T>;
export type ItemId = string | symbol;
export type FinishStatus = 'success' | 'timeout' | 'preFailed' | 'postFailed';

/** A function, or a module that runs on a worker thread. */
type Target = AsyncFunc | URL | string;

/**
 * In the exported types, a field must accept a module's path and also be callable, as in the
 * original. Only `any` allows both. The methods take `Target`, so their arguments are checked.
 */
// oxlint-disable-next-line typescript/no-explicit-any
type CallableTarget = any;

export interface RegistryOptions<Func = CallableTarget> {
  preCleanupHook?: Func;
  postCleanupHook?: Func;
  /** In ms, for the hooks and all items. Default 10000. */
  overallTimeout?: number;
}
export interface TriggerOptions {
  ignorePreError?: boolean;
  ignorePostError?: boolean;
}
export interface CleanupItem {
  func: AsyncFunc;
  id: ItemId;
  /** In ms, per attempt. Default 1000. */
  timeout: number;
  /** In ms, between a failure and the next attempt. Default 500. */
  timeoutAfterFailure: number;
}
export type RegisterOptions<Func = CallableTarget> = Partial<Omit<CleanupItem, 'func'>> & {
  func: Func;
};
export type RemoveItem<Func = CallableTarget> =
  { func: Func; id?: ItemId } | { func?: Func; id: ItemId };

interface RegistryEvents {
  started: [];
  itemCompleted: [id: ItemId];
  itemFailed: [id: ItemId, error: unknown, message?: string];
  finished: [status: FinishStatus];
}

export class TimeoutError extends Error {
  override name = 'TimeoutError';
}
export class RegisterError extends Error {
  override name = 'RegisterError';
}
export class AlreadyTriggeredError extends Error {
  override name = 'AlreadyTriggeredError';
}

const EventEmitter: typeof Emitter = process.getBuiltinModule('node:events').EventEmitter;

const Phase = { pre: 1, items: 2, post: 3 };

/** All that `clear()` replaces. A run in progress keeps its own. */
interface Round {
  plan: Plan;
  executors: Executors;
  items: Map<Step, { id: ItemId; target: unknown; handler: Handler }>;
  isTriggered: boolean;
}

/** It never listens for signals, prints or exits. */
export class CleanupRegistry extends EventEmitter<RegistryEvents> {
  readonly #timeout: number;
  readonly #hooks: Handler[];
  #round: Round;

  constructor(options?: RegistryOptions<Target>) {
    super();
    this.#timeout = options?.overallTimeout ?? 10_000;
    if (this.#timeout !== 0) checkValue('overallTimeout', this.#timeout, aTimeout);
    const hook = (target: Target | undefined, phase: number): Handler[] =>
      target ? [createHandler(bindTo(this, target), { phase }, 'none')] : [];
    this.#hooks = [
      ...hook(options?.preCleanupHook, Phase.pre),
      ...hook(options?.postCleanupHook, Phase.post),
    ];
    this.#round = this.#createRound();
  }

  get hasAlreadyTriggered(): boolean {
    return this.#round.isTriggered;
  }

  register({
    func,
    id = crypto.randomUUID(),
    timeout,
    timeoutAfterFailure,
  }: RegisterOptions<Target>): ItemId {
    const { plan, executors, items } = this.#getArmedRound();
    for (const [name, value] of Object.entries({ timeout, timeoutAfterFailure })) {
      if (value === undefined) continue;
      if (value > this.#timeout) {
        throw new RegisterError(
          `\`${name}\` is ${value}. Pass at most the \`overallTimeout\`, ${this.#timeout}.`,
        );
      }
      if (value !== Infinity) checkValue(name, value, aDelay);
    }
    const target = identifyHandler(func);
    const options = {
      phase: Phase.items,
      timeout: Math.max(timeout ?? 1000, 1),
      retries: Infinity,
      retryDelay: timeoutAfterFailure ?? 500,
    };
    const item = {
      func,
      id,
      timeout: timeout ?? options.timeout,
      timeoutAfterFailure: options.retryDelay,
    };
    const handler = createHandler(bindTo(item, target), options, 'none');
    plan.add(handler, false);
    executors.expect(handler.step);
    items.set(handler.step, { id, target, handler });
    return id;
  }

  /** Drops every match. Where both `func` and `id` are given, both must match. */
  remove({ func, id }: RemoveItem<Target>): void {
    const { plan, executors, items } = this.#getArmedRound();
    if (func === undefined && id === undefined) return;
    const target = func && identifyHandler(func);
    for (const [step, item] of items) {
      if ((target ?? item.target) !== item.target || (id ?? item.id) !== item.id) continue;
      plan.remove(item.handler);
      executors.forget(step);
      items.delete(step);
    }
  }

  async trigger({
    ignorePreError = true,
    ignorePostError = true,
  }: TriggerOptions = {}): Promise<void> {
    const round = this.#getArmedRound();
    round.isTriggered = true;
    this.emit('started');
    let failure: { status: FinishStatus; error: unknown } | undefined;
    const attemptEnd = (step: Step, result: Result): void => {
      const item = round.items.get(step);
      if (item) return this.#tell(item.id, result);
      const isPre = step.phase === Phase.pre;
      if (result.status === 'ok' || result.status === 'timeout') return;
      if (isPre ? ignorePreError : ignorePostError) return;
      failure = { status: isPre ? 'preFailed' : 'postFailed', error: toError(result) };
    };
    const run = new Run([...this.#hooks, ...round.plan.list()], {
      clock,
      executor: round.executors,
      observer: { attemptEnd },
      // An item fails only by running out of time, so 'stop' concerns the pre hook alone.
      schedule: {
        timeout: this.#timeout || Infinity,
        onError: ignorePreError ? 'continue' : 'stop',
        sharesDeadline: false,
        order: 'together',
      },
      retryDelay: (step, result) => (toError(result) instanceof TimeoutError ? 0 : step.retryDelay),
      reason: { type: 'manual' },
      startedAt: clock.now(),
    });
    let isCut = false;
    // With 0, the original still completes what needs no waiting, however long that takes.
    const cancelCut = clock.at(this.#timeout === 0 ? clock.now() : Infinity, () => {
      isCut = true;
      run.interrupt(undefined, 'the `overallTimeout` is 0');
    });
    const { rows } = await run.start();
    cancelCut();
    void round.executors.stop();
    const isLate = isCut || rows.some(ranOutOfTime);
    this.emit('finished', failure?.status ?? (isLate ? 'timeout' : 'success'));
    if (failure) throw failure.error;
  }

  /** Empties the registry, and lets it be triggered again. */
  clear(): void {
    if (!this.#round.isTriggered) void this.#round.executors.stop();
    this.#round = this.#createRound();
  }

  #createRound(): Round {
    const executors = new Executors({
      getFlags: () => chooseHostFlags(),
      timeout: this.#timeout,
      write,
      getBacklog,
    });
    for (const { step } of this.#hooks) executors.expect(step);
    if (!isInsideHost()) executors.warm();
    return { plan: new Plan(), executors, items: new Map(), isTriggered: false };
  }

  #getArmedRound(): Round {
    if (!this.#round.isTriggered) return this.#round;
    throw new AlreadyTriggeredError(
      'The registry has been triggered. Call clear() to use it again.',
    );
  }

  #tell(id: ItemId, result: Result): void {
    try {
      if (result.status === 'ok') this.emit('itemCompleted', id);
      else this.emit('itemFailed', id, toError(result));
    } catch {
      // As in the original, a listener that throws holds up no other item.
    }
  }
}

// The original is CommonJS, so a default import gives all of its exports.
export default { CleanupRegistry, TimeoutError, RegisterError, AlreadyTriggeredError };

function bindTo(self: object, target: unknown): unknown {
  return typeof target === 'function' ? target.bind(self) : target;
}

function toError({ status, thrown, error }: Result): unknown {
  if (status === 'timeout') return new TimeoutError(`The item ${error?.message}.`);
  if (thrown !== undefined) return thrown;
  const isBare = error?.message === 'undefined' && !error.stack;
  return error && !isBare
    ? reviveError(error)
    : new Error('The promise was rejected with undefined.');
}
