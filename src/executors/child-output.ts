// The parent's side of an isolated child's stdout and stderr. The child cannot have our own pipes:
// a reader that has gone would kill its subprocesses, and it would change O_NONBLOCK for us and for
// our subprocesses. So it writes to pipes that its guard thread empties into a `Spool` each, and we
// pass that on.
import { fs } from '../runtime/builtins.js';
import { tryCall } from '../runtime/errors.js';
import type { Fd } from '../runtime/output.js';
import {
  CAN_SHARE_FDS,
  createInTemporaryFolder,
  getSpareRoom,
  type TemporaryFiles,
} from './temporary-files.js';
import { CHUNK_BYTES, Spool, type Destination } from './spool.js';

/** How much of each stream is kept for a reader that has stalled. */
const MAX_KEPT_BYTES = 2 ** 23;
const MIN_KEPT_BYTES = 4 * CHUNK_BYTES;
/** Each stream may take this share of the free space. The handler may need the rest. */
const SHARE_OF_ROOM = 1 / 16;
const MKFIFO_MS = 1000;

interface Stream {
  writeEnd: number;
  readEnd: number;
  spool: Spool;
}

/**
 * Whether a child can be given this descriptor itself. A file has no reader to stall or leave, and a
 * Node program that prints and exits at once loses nothing there, where on a pipe it may.
 */
export function isShareable(fd: number): boolean {
  const stats = CAN_SHARE_FDS ? tryCall(() => fs.fstatSync(fd)) : undefined;
  if (!stats?.isCharacterDevice()) return stats?.isFile() === true;
  return !process.getBuiltinModule('node:tty').isatty(fd);
}

export class ChildOutput {
  readonly #streams: [out: Stream, err: Stream];
  readonly #destination: Destination;
  #isClosed = false;

  private constructor(streams: [Stream, Stream], destination: Destination) {
    this.#streams = streams;
    this.#destination = destination;
  }

  /** Returns `undefined` where no file can be made. */
  static open(destination: Destination): ChildOutput | undefined {
    return createInTemporaryFolder((files) => {
      const names = { 1: files.name(), 2: files.name() };
      makeFifos(Object.values(names));
      const open = (fd: Fd): Stream => openStream(files, names[fd], fd);
      return new ChildOutput([open(1), open(2)], destination);
    });
  }

  get spoolFiles(): [out: number, err: number] {
    return [this.#streams[0].spool.file, this.#streams[1].spool.file];
  }

  /** The child's descriptors: its stdout and stderr, and those that its guard needs. */
  listFds(own: readonly number[]): { standard: number[]; forGuard: number[] } {
    const [out, err] = this.#streams;
    return {
      // Where both end up in one place, one pipe keeps their lines in order.
      standard: [out.writeEnd, (isOneFile(own) ? out : err).writeEnd],
      forGuard: [out.readEnd, err.readEnd, ...this.spoolFiles, ...own],
    };
  }

  relay(): void {
    if (!this.#isClosed) for (const { spool } of this.#streams) spool.relay(this.#destination);
  }

  relayRest(): void {
    if (!this.#isClosed) for (const { spool } of this.#streams) spool.relayRest(this.#destination);
  }

  /**
   * Call it once the child is dead. Its last output may still be in the pipes, unread by its guard.
   */
  close(): void {
    this.relayRest();
    this.#isClosed = true;
    for (const { writeEnd, readEnd, spool } of this.#streams) {
      fs.closeSync(writeEnd);
      for (let isFull = true; isFull;) {
        // More than a pipe holds, so only a plain file takes a second read.
        const bytes = Buffer.allocUnsafe(MIN_KEPT_BYTES);
        const length = tryCall(() => fs.readSync(readEnd, bytes));
        if (length) this.#destination.write(spool.fd, bytes.subarray(0, length));
        isFull = length === bytes.length;
      }
      fs.closeSync(readEnd);
      fs.closeSync(spool.file);
    }
  }
}

/**
 * Node's own 'pipe' is a socket, on which `>/dev/stderr` fails, and it has no call that makes a
 * real one. Where `mkfifo` is missing, `openStream` makes plain files under these names.
 */
function makeFifos(names: string[]): void {
  const { spawnSync } = process.getBuiltinModule('node:child_process');
  const env = { PATH: `/usr/bin:/bin:${process.env.PATH ?? ''}` };
  const options = { env, stdio: 'ignore', timeout: MKFIFO_MS, killSignal: 'SIGKILL' } as const;
  tryCall(() => spawnSync('mkfifo', ['-m', '600', ...names], options));
}

function openStream(files: TemporaryFiles, name: string, fd: Fd): Stream {
  const { O_APPEND, O_CREAT, O_EXCL, O_NONBLOCK, O_RDONLY, O_RDWR } = fs.constants;
  const isFifo = fs.lstatSync(name, { throwIfNoEntry: false })?.isFIFO();
  const readEnd = files.open(name, O_RDONLY | (isFifo ? O_NONBLOCK : O_CREAT | O_EXCL));
  // Open for reading too, so that a daemon which outlives the child gets no SIGPIPE.
  const writeEnd = files.open(name, O_RDWR | O_APPEND);
  const share = Math.floor(getSpareRoom(files.folder) * SHARE_OF_ROOM);
  const capacity = Math.max(MIN_KEPT_BYTES, Math.min(MAX_KEPT_BYTES, share));
  return { readEnd, writeEnd, spool: Spool.create(files.open(files.name(), 'wx+'), fd, capacity) };
}

function isOneFile(fds: readonly number[]): boolean {
  const [first, second] = fds.map((fd) => tryCall(() => fs.fstatSync(fd, { bigint: true })));
  return Boolean(first?.ino) && first?.ino === second?.ino && first?.dev === second?.dev;
}
