import { util } from '../../runtime/builtins.js';
import { tryCall } from '../../runtime/errors.js';
import { checkValue, type Rule } from '../check.js';
import { takeSnapshot } from './payload.js';
import type { Part, PartSource, Payload } from '../types.js';

type Pulled = Part | undefined;

/** Pulls a user's iterable item by item, and holds each item until it is released. */
export class IterableParts implements PartSource {
  readonly #open: () => unknown;
  readonly #pack: (item: unknown) => Payload;
  readonly #isRetried: boolean;
  readonly #held = new Map<number, Payload | { thrown: unknown }>();
  #iterator: Iterator<unknown> | AsyncIterator<unknown> | undefined;
  #array: unknown[] | undefined;
  #count = 0;

  constructor(open: () => unknown, pack: (item: unknown) => Payload, isRetried: boolean) {
    this.#isRetried = isRetried;
    this.#open = open;
    this.#pack = pack;
  }

  /** The same source from its start, for another run. */
  restart(): IterableParts {
    return new IterableParts(this.#open, this.#pack, this.#isRetried);
  }

  get(index: number): Pulled | Promise<Pulled> {
    // A run that was taken over asks again for an item that was pulled ahead.
    if (index < this.#count) return { total: this.#array?.length };
    this.#iterator ??= this.#iterate(this.#open());
    const result = this.#iterator.next();
    return 'then' in result ? result.then((late) => this.#hold(late)) : this.#hold(result);
  }

  read(index: number): Payload {
    const held = this.#held.get(index) as Payload | { thrown: unknown };
    if ('thrown' in held) throw held.thrown;
    return held;
  }

  release(index: number): void {
    this.#held.delete(index);
  }

  close(): void {
    this.#held.clear();
    // The outcome is settled, whatever the generator's `finally` makes of this.
    Promise.resolve(tryCall(() => this.#iterator?.return?.())).catch(() => {});
  }

  #iterate(source: unknown): Iterator<unknown> | AsyncIterator<unknown> {
    if (util.types.isPromise(source)) return iterateLater(source);
    checkValue('parts()', source, anIterable);
    if (Array.isArray(source)) this.#array = source;
    const iterable = source as Iterable<unknown> & AsyncIterable<unknown>;
    return iterable[Symbol.iterator]?.() ?? iterable[Symbol.asyncIterator]();
  }

  /**
   * Packs an item as soon as it is pulled, while the threads are still busy with earlier parts. A
   * failure here is the part's, not the source's.
   */
  #prepare(item: unknown): Payload | { thrown: unknown } {
    try {
      // By the time of a retry, a generator may have reused the item's buffer for a later part.
      return this.#isRetried ? takeSnapshot(this.#pack(item)) : this.#pack(item);
    } catch (thrown) {
      return { thrown };
    }
  }

  #hold({ done, value }: IteratorResult<unknown>): Pulled {
    if (done) return undefined;
    this.#held.set(this.#count++, this.#prepare(value));
    return { total: this.#array?.length };
  }
}

// A string or a Buffer is iterable too, but nobody means each of its characters to be a part.
const anIterable: Rule = {
  accepts: (value) =>
    typeof value === 'object' &&
    value !== null &&
    !ArrayBuffer.isView(value) &&
    (Symbol.iterator in value || Symbol.asyncIterator in value),
  expected: 'an iterable of parts, such as an array or a generator',
};

async function* iterateLater(promise: Promise<unknown>): AsyncGenerator {
  const source = await promise;
  checkValue('parts()', source, anIterable);
  yield* source as AsyncIterable<unknown>;
}
