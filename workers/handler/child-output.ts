// A child writes to its parent's own stdout and stderr, at once, since it may be killed at any moment.
// A reader that has stalled must not cost the handler its time, nor the machine its memory.
import type { ChildMessage } from '../../src/executors/protocol.js';
import { fs } from '../../src/runtime/builtins.js';
import { clock, sleepSync } from '../../src/runtime/clock.js';
import { tryCall } from '../../src/runtime/errors.js';
import type { Fd } from '../../src/runtime/output.js';
import { wrapGetter } from '../../src/runtime/patch.js';
import { JOIN_MS } from '../../src/timing.js';

/** How much of each stream is kept for a reader that has stalled. The rest is dropped. */
const MAX_KEPT_BYTES = 2 ** 23;
/** How long a reader may take nothing before that. */
const DROP_AFTER_MS = 1000;

const outputs: Output[] = [];

/** Opening the real streams makes the parent's pipes non-blocking, so that waits for a first write. */
export function replaceStreams(): void {
  const { Writable } = process.getBuiltinModule('node:stream');
  for (const [fd, name] of [
    [1, 'stdout'],
    [2, 'stderr'],
  ] as const) {
    let openReal: () => unknown;
    const output = new Output(fd, () => tryCall(openReal));
    const standIn = new Writable({
      write(chunk: Buffer, _, done) {
        output.write(chunk);
        done();
      },
    });
    outputs.push(output);
    wrapGetter<unknown>(process, name, (open) => {
      openReal = open;
      return Object.assign(standIn, { fd });
    });
  }
}

/** For the parent, which can wait for the reader until the deadline. */
export function takeUnwritten(): NonNullable<ChildMessage['unwritten']> {
  return outputs.flatMap((output) => output.take());
}

/** With no parent to take it, the guard ends the wait. */
export function awaitReader(): void {
  for (const output of outputs) output.drain(Infinity);
}

class Output {
  readonly #fd: Fd;
  readonly #open: () => void;
  readonly #queue: Uint8Array[] = [];
  /** What is in the queue, or has gone to the parent. */
  #keptBytes = 0;
  #droppedBytes = 0;
  #stalledAt: number | undefined;

  constructor(fd: Fd, open: () => void) {
    this.#fd = fd;
    this.#open = open;
  }

  write(chunk: Uint8Array): void {
    this.#open();
    this.#queue.push(chunk);
    this.#keptBytes += chunk.length;
    this.drain(this.#keptBytes > MAX_KEPT_BYTES ? DROP_AFTER_MS : JOIN_MS);
    const rest = this.#queue.pop();
    if (!rest) return;
    const excess = Math.min(rest.length, Math.max(0, this.#keptBytes - MAX_KEPT_BYTES));
    // A copy, since the handler may reuse its buffer.
    if (excess < rest.length) this.#queue.push(Buffer.from(rest.subarray(0, rest.length - excess)));
    this.#keptBytes -= excess;
    this.#droppedBytes += excess;
  }

  /** Writes until the queue is empty, or the reader has taken nothing for `patience` ms. */
  drain(patience: number): void {
    for (let next; (next = this.#queue[0]);) {
      const written = this.#tryToWrite(next);
      if (written === undefined) {
        if (clock.now() > (this.#stalledAt ??= clock.now()) + patience) return;
        sleepSync(1);
        continue;
      }
      this.#stalledAt = undefined;
      this.#keptBytes -= written;
      if (written < next.length) this.#queue[0] = next.subarray(written);
      else this.#queue.shift();
    }
  }

  take(): NonNullable<ChildMessage['unwritten']> {
    const rest =
      this.#queue.length > 0 ? [{ fd: this.#fd, chunk: Buffer.concat(this.#queue.splice(0)) }] : [];
    if (this.#droppedBytes === 0) return rest;
    const note = `lastrites: ${this.#droppedBytes} bytes of a handler's output were dropped, since nothing was reading them\n`;
    this.#droppedBytes = 0;
    return [...rest, { fd: 2, chunk: Buffer.from(note) }];
  }

  /** Nothing if the pipe is full. What a closed pipe or a full disk refuses counts as written. */
  #tryToWrite(bytes: Uint8Array): number | undefined {
    try {
      return fs.writeSync(this.#fd, bytes);
    } catch (error) {
      return (error as NodeJS.ErrnoException).code === 'EAGAIN' ? undefined : bytes.length;
    }
  }
}
