// A child takes on what the application has changed since it started the child.
import {
  findStandInFolder,
  type Surroundings,
  type User,
} from '../../src/executors/surroundings.js';
import { tryCall } from '../../src/runtime/errors.js';

/** A change of user that has failed is tried again before each later part. */
let userToBe: User | undefined;

/** Throws if the child would be left as root, while the application is not. */
export function adoptSurroundings({ folder, umask, user = userToBe }: Surroundings): void {
  userToBe = user;
  // Only root may set the groups, and perhaps enter the folder. `seteuid` can be undone.
  if (user && process.geteuid?.() !== 0) tryCall(() => process.seteuid?.(0));
  if (folder) enter(folder.path);
  if (umask !== undefined) process.umask(umask);
  try {
    if (user) become(user);
  } catch (error) {
    // Otherwise the module has chosen a user for itself, and can no longer leave it.
    if (process.geteuid?.() === 0 && user?.euid !== 0) throw error;
  }
  userToBe = undefined;
}

/**
 * If the child cannot enter the application's new folder, relative paths must not lead to the old
 * folder. Absolute ones still work.
 */
function enter(path = findStandInFolder()): void {
  try {
    process.chdir(path);
  } catch {
    tryCall(() => process.chdir(findStandInFolder()));
  }
}

/** The user comes last, since it gives up the right to set the rest. */
function become({ uid, euid, gid, egid, groups }: User): void {
  const posix = process as Required<NodeJS.Process>;
  if (gid !== posix.getgid()) posix.setgid(gid);
  if (egid !== posix.getegid()) posix.setegid(egid);
  // Node adds the effective group to this list. A user namespace may forbid setting it at all.
  if (String(groups) !== String(posix.getgroups())) posix.setgroups(groups);
  if (uid !== posix.getuid()) posix.setuid(uid);
  if (euid !== posix.geteuid()) posix.seteuid(euid);
}
