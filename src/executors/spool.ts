// One stream of an isolated child's output, on its way to the application's own. It is a ring buffer
// in an unlinked file, so it can be read with no event loop, and after the child has been killed.
// The child's guard appends, and one reader at a time takes.
import { fs } from '../runtime/builtins.js';
import { tryCall } from '../runtime/errors.js';
import type { Fd } from '../runtime/output.js';

/** What a pipe holds, and so the most that one read of it gives. */
export const CHUNK_BYTES = 2 ** 16;
/** A destination that has more than this waiting is given no more for now. */
export const BACKLOG_BYTES = 4 * CHUNK_BYTES;

/** The file begins with these counts of bytes. All but `capacity` only grow, and each has one writer. */
const FIELDS = ['capacity', 'appended', 'dropped', 'taken', 'reported'] as const;
const HEADER_BYTES = 8 * FIELDS.length;

type Header = Record<(typeof FIELDS)[number], number>;

export interface Destination {
  write: (fd: Fd, chunk: string | Uint8Array) => void;
  /** How many bytes have been written to the stream that its reader has yet to take. */
  getBacklog: (fd: Fd) => number;
}

export class Spool {
  readonly file: number;
  /** The stream that it is for. */
  readonly fd: Fd;

  constructor(file: number, fd: Fd) {
    this.file = file;
    this.fd = fd;
  }

  /** Throws if the disk is full. */
  static create(file: number, fd: Fd, capacity: number): Spool {
    const header = Float64Array.from(FIELDS, (name) => (name === 'capacity' ? capacity : 0));
    fs.writeSync(file, header, 0, HEADER_BYTES, 0);
    return new Spool(file, fd);
  }

  get state(): { waiting: number; room: number; taken: number } {
    const { capacity, appended, taken } = this.#readHeader();
    return { waiting: appended - taken, room: capacity - appended + taken, taken };
  }

  /** Bytes that the spool or the disk has no room for are dropped, and counted. */
  append(bytes: Uint8Array): void {
    const { capacity, appended, taken, dropped } = this.#readHeader();
    const isKept =
      bytes.length <= capacity - appended + taken &&
      tryCall(() => this.#copy(fs.writeSync, bytes, appended, capacity));
    if (isKept) this.#set('appended', appended + bytes.length);
    else this.#set('dropped', dropped + bytes.length);
  }

  /** Passes on as much as the destination's reader keeps up with. */
  relay({ write, getBacklog }: Destination): void {
    for (let left = this.state.waiting; left > 0 && getBacklog(this.fd) < BACKLOG_BYTES;) {
      const chunk = this.#take(CHUNK_BYTES);
      if (chunk.length === 0) return;
      write(this.fd, chunk);
      left -= chunk.length;
    }
  }

  /** Passes on all that is left, and says what was dropped. */
  relayRest({ write }: Pick<Destination, 'write'>): void {
    const chunk = this.#take(Infinity);
    if (chunk.length > 0) write(this.fd, chunk);
    const { dropped, reported } = this.#readHeader();
    if (dropped === reported) return;
    this.#set('reported', dropped);
    write(
      2,
      `lastrites: ${dropped - reported} bytes of a handler's output were dropped, since they were not read in time\n`,
    );
  }

  /** If it has to cut, it does so after a line, so that no line of the application's lands inside one. */
  #take(most: number): Buffer {
    const { capacity, appended, taken } = this.#readHeader();
    let bytes = Buffer.allocUnsafe(Math.min(most, appended - taken));
    if (bytes.length === 0) return bytes;
    this.#copy(fs.readSync, bytes, taken, capacity);
    if (bytes.length < appended - taken)
      bytes = bytes.subarray(0, bytes.lastIndexOf('\n') + 1 || bytes.length);
    this.#set('taken', taken + bytes.length);
    return bytes;
  }

  /** Reads or writes at `offset` in the stream, in two pieces where the ring wraps around. */
  #copy(
    call: (file: number, bytes: Uint8Array, from: number, length: number, at: number) => number,
    bytes: Uint8Array,
    offset: number,
    capacity: number,
  ): boolean {
    const start = offset % capacity;
    const first = Math.min(bytes.length, capacity - start);
    const rest = bytes.length - first;
    return (
      call(this.file, bytes, 0, first, HEADER_BYTES + start) === first &&
      (rest === 0 || call(this.file, bytes, first, rest, HEADER_BYTES) === rest)
    );
  }

  /** The kernel does not promise that a read sees all of a write or none, so two must agree. */
  #readHeader(): Header {
    const read = (): Float64Array => {
      const values = new Float64Array(FIELDS.length);
      fs.readSync(this.file, values, 0, HEADER_BYTES, 0);
      return values;
    };
    for (;;) {
      const [first, second] = [read(), read()];
      if (first.every((value, index) => Object.is(value, second[index])))
        return Object.fromEntries(FIELDS.map((name, index) => [name, first[index]])) as Header;
    }
  }

  #set(name: keyof Header, value: number): void {
    const position = 8 * FIELDS.indexOf(name);
    tryCall(() => fs.writeSync(this.file, Float64Array.of(value), 0, 8, position));
  }
}
