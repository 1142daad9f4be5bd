// Files that we share with an isolated child by descriptor. Their names are removed at once.
import { fs, os, path } from '../runtime/builtins.js';
import { tryCall } from '../runtime/errors.js';
import { IS_NODE } from '../runtime/is-node.js';

/** Windows, Bun and Deno cannot give a child copies of our own descriptors. */
export const CAN_SHARE_FDS = process.platform !== 'win32' && IS_NODE;

export interface TemporaryFiles {
  folder: string;
  /** A new path in the folder. */
  name(): string;
  open(name: string, flags: string | number): number;
}

/**
 * Calls `create` for one folder after another, until it does not throw. A read-only container still
 * has /dev/shm. Returns `undefined` where no file can be made.
 */
export function createInTemporaryFolder<Made>(
  create: (files: TemporaryFiles) => Made,
): Made | undefined {
  for (const folder of CAN_SHARE_FDS ? [os.tmpdir(), '/dev/shm'] : []) {
    const names: string[] = [];
    const opened: number[] = [];
    const name = (): string => {
      names.push(path.resolve(folder, `lastrites-${Math.random().toString(36).slice(2)}`));
      return names.at(-1) as string;
    };
    const open = (file: string, flags: string | number): number => {
      opened.push(fs.openSync(file, flags, 0o600));
      return opened.at(-1) as number;
    };
    const made = tryCall(() => create({ folder, name, open }));
    for (const file of names) tryCall(() => fs.unlinkSync(file));
    if (made) return made;
    for (const fd of opened) fs.closeSync(fd);
  }
  return undefined;
}

/** In bytes. `Infinity` where the file system does not say. */
export function getSpareRoom(folder: string): number {
  const room = tryCall(() => fs.statfsSync(folder));
  return room?.blocks ? room.bavail * room.bsize : Infinity;
}
