// A pipe moves only while the event loop that owns it turns, and a full pipe stops the writer. So an
// isolated child's large data, its output and a copy of its result go through unlinked files, which
// any thread can read or write at any time.
import { fs, os, path } from '../runtime/builtins.js';
import { tryCall } from '../runtime/errors.js';
import type { Fd } from '../runtime/output.js';
import type { RunRequest } from './protocol.js';

/** Windows, Bun and Deno cannot give a child copies of our own descriptors. */
export const CAN_SHARE_FDS =
  process.platform !== 'win32' && !process.versions.bun && !process.versions.deno;

/** Less than this is sure to fit in the IPC socket's buffer. */
const INLINE_BYTES = 2 ** 14;
/** Where in the result file the answer to `finish` is, behind the room for a result. */
export const FINISH_POSITION = 2 ** 18;

export class ChildFiles {
  readonly fds: Record<Fd | 'result' | 'data', number>;
  /** How much of each output has been passed on. */
  readonly #relayed = { 1: 0, 2: 0 };
  /** What comes before this in the data file is kept for `afterDeath`. */
  #dataStart = 0;
  #isClosed = false;

  private constructor(fds: ChildFiles['fds']) {
    this.fds = fds;
  }

  /** Nothing where no file can be made. A read-only container still has /dev/shm. */
  static open(): ChildFiles | undefined {
    for (const folder of CAN_SHARE_FDS ? [os.tmpdir(), '/dev/shm'] : []) {
      const opened: number[] = [];
      const open = (): number => {
        const file = path.join(folder, `lastrites-${Math.random().toString(36).slice(2)}`);
        const fd = fs.openSync(file, 'wx+', 0o600);
        opened.push(fd);
        fs.unlinkSync(file);
        return fd;
      };
      const fds = tryCall(() => ({ 1: open(), 2: open(), result: open(), data: open() }));
      if (fds) return new ChildFiles(fds);
      for (const fd of opened) fs.closeSync(fd);
    }
    return undefined;
  }

  /** The request with its data moved to the file, if that is large and the disk has room. */
  store(request: RunRequest, { isKept = false } = {}): RunRequest {
    const bytes = tryCall(() => process.getBuiltinModule('node:v8').serialize(request.data));
    if (!bytes || bytes.length < INLINE_BYTES || this.#isClosed) return request;
    const [position, { length }] = [this.#dataStart, bytes];
    if (tryCall(() => fs.writeSync(this.fds.data, bytes, 0, length, position)) !== length)
      return request;
    if (isKept) this.#dataStart += length;
    return { ...request, data: undefined, stored: { position, length } };
  }

  /** Passes on what has been printed since the last call. */
  relayOutput(write: (fd: Fd, chunk: Uint8Array) => void): void {
    for (const fd of this.#isClosed ? [] : ([1, 2] as const)) {
      const bytes = readFrom(this.fds[fd], this.#relayed[fd]);
      this.#relayed[fd] += bytes.length;
      if (bytes.length > 0) write(fd, bytes);
    }
  }

  readLine<Value>(position: number): Value | undefined {
    return this.#isClosed ? undefined : readJsonLine(this.fds.result, position);
  }

  close(): void {
    this.#isClosed = true;
    for (const fd of Object.values(this.fds)) fs.closeSync(fd);
  }
}

/** Nothing if the line is missing or half written. */
export function readJsonLine<Value>(fd: number, position: number): Value | undefined {
  return tryCall(() => {
    const bytes = readFrom(fd, position);
    return JSON.parse(bytes.toString('utf8', 0, bytes.indexOf('\n'))) as Value;
  });
}

export function readFrom(fd: number, position: number, length?: number): Buffer {
  const bytes = Buffer.allocUnsafe(length ?? Math.max(0, fs.fstatSync(fd).size - position));
  return bytes.subarray(0, bytes.length && fs.readSync(fd, bytes, { position }));
}
