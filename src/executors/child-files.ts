// A pipe moves only while the event loop that owns it turns. So an isolated child's large data, and a
// copy of its result, go through unlinked files, which any thread can read or write at any time.
import { decodePayload, encodePayload } from '../plan/payload/payload.js';
import { unseal } from '../plan/payload/seal.js';
import { fs } from '../runtime/builtins.js';
import { tryCall } from '../runtime/errors.js';
import type { RunRequest } from './protocol.js';
import { createInTemporaryFolder, getSpareRoom } from './temporary-files.js';

/** Less than this is sure to fit in the IPC socket's buffer. */
const INLINE_BYTES = 2 ** 14;
/** The data file must leave this share of the disk's free space to the application. */
const SPARE_ROOM = 0.25;
/** Where in the result file the answer to `callExitListeners` is, behind the room for a result. */
export const EXIT_LISTENERS_POSITION = 2 ** 18;

export class ChildFiles {
  readonly fds: Record<'result' | 'data', number>;
  readonly #folder: string;
  #isClosed = false;

  private constructor(fds: ChildFiles['fds'], folder: string) {
    this.fds = fds;
    this.#folder = folder;
  }

  /** Returns `undefined` where no file can be made. */
  static open(): ChildFiles | undefined {
    return createInTemporaryFolder((files) => {
      const open = (): number => files.open(files.name(), 'wx+');
      return new ChildFiles({ result: open(), data: open() }, files.folder);
    });
  }

  /**
   * Returns whether the bytes are in the data file. The child empties that file before it answers,
   * so it is free for the next request.
   */
  store(bytes: Uint8Array): boolean {
    const { length } = bytes;
    if (length < INLINE_BYTES || this.#isClosed) return false;
    if (length > getSpareRoom(this.#folder) * (1 - SPARE_ROOM)) return false;
    if (tryCall(() => fs.writeSync(this.fds.data, bytes, 0, length, 0)) === length) return true;
    tryCall(() => fs.ftruncateSync(this.fds.data));
    return false;
  }

  readLine<Value>(position: number): Value | undefined {
    return this.#isClosed ? undefined : readJsonLine(this.fds.result, position);
  }

  close(): void {
    this.#isClosed = true;
    for (const fd of Object.values(this.fds)) fs.closeSync(fd);
  }
}

/** Throws if the data cannot be cloned. */
export function encodeRequest(given: RunRequest, files?: ChildFiles): RunRequest {
  const { buffers, port: _read, encoded, ...request } = given;
  const bytes =
    typeof encoded === 'object' ? encoded : encodePayload({ data: unseal(given), buffers });
  return { ...request, data: undefined, encoded: files?.store(bytes) ? bytes.length : bytes };
}

/** In the child. It empties the data file, since the handler may need the room. */
export function decodeRequest({ encoded, ...request }: RunRequest, fd: number): RunRequest {
  if (typeof encoded !== 'number') return { ...request, data: encoded && decodePayload(encoded) };
  const bytes = readFrom(fd, 0, encoded);
  fs.ftruncateSync(fd);
  return { ...request, data: decodePayload(bytes) };
}

/** Returns `undefined` if the line is missing or half written. */
export function readJsonLine<Value>(fd: number, position: number): Value | undefined {
  return tryCall(() => {
    const bytes = readFrom(fd, position);
    return JSON.parse(bytes.toString('utf8', 0, bytes.indexOf('\n'))) as Value;
  });
}

function readFrom(fd: number, position: number, length?: number): Buffer {
  const bytes = Buffer.allocUnsafe(length ?? Math.max(0, fs.fstatSync(fd).size - position));
  return bytes.subarray(0, bytes.length && fs.readSync(fd, bytes, { position }));
}
