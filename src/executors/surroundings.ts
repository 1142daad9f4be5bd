// What a thread shares with the application, and a child only inherits as it starts: the working
// directory, umask, user and groups. workers/handler/surroundings.ts is the child's side.
import { fs } from '../runtime/builtins.js';
import { tryCall } from '../runtime/errors.js';
import { hasWorkingDirectory } from '../runtime/file-access.js';

/** A field is missing where the platform has no such thing. */
export interface Surroundings {
  /** It has no `path` once it has been removed. Another folder may then have taken its name. */
  folder?: { path?: string; inode?: number };
  umask?: number;
  user?: User;
}

export interface User {
  uid: number;
  euid: number;
  gid: number;
  egid: number;
  groups: number[];
}

/** It works on any thread. */
export function readSurroundings(): Surroundings {
  return { folder: readFolder(), umask: readUmask(), user: readUser() };
}

/** Only the changes are sent, so that what a module has set for itself stays. */
export function diffSurroundings(before: Surroundings, after: Surroundings): Surroundings {
  // A child that is in a folder which has since been removed is still where the application is.
  const isStill = !after.folder?.path && after.folder?.inode === before.folder?.inode;
  return Object.fromEntries(
    Object.entries(isStill ? { ...after, folder: before.folder } : after).filter(
      ([name, value]) =>
        JSON.stringify(value) !== JSON.stringify(before[name as keyof Surroundings]),
    ),
  );
}

/** For a child in place of a working directory that is gone. In /proc, relative writes fail too. */
export function findStandInFolder(): string {
  return tryCall(() => fs.existsSync('/proc')) ? '/proc' : '/';
}

function readFolder(): Surroundings['folder'] {
  const inode = tryCall(() => fs.statSync('.').ino);
  if (!hasWorkingDirectory()) return { inode };
  // `process.cwd()` is cached, so it misses a rename. The permission model may allow nothing else.
  const path = tryCall(() => fs.realpathSync.native('.')) ?? tryCall(() => process.cwd());
  return { path, inode };
}

/** `process.umask()` reads by setting 0 for a moment, in which another thread may create a file. */
function readUmask(): number | undefined {
  const status = tryCall(() => fs.readFileSync('/proc/self/status', 'latin1'));
  const octal = /^Umask:\s*(\d+)/m.exec(status ?? '')?.[1];
  return octal ? Number.parseInt(octal, 8) : tryCall(() => process.umask());
}

function readUser(): User | undefined {
  return tryCall(() => {
    const posix = process as Required<NodeJS.Process>;
    const [uid, euid, gid, egid] = [
      posix.getuid(),
      posix.geteuid(),
      posix.getgid(),
      posix.getegid(),
    ];
    return { uid, euid, gid, egid, groups: posix.getgroups() };
  });
}
