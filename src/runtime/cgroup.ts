// The limits that a container or a systemd unit puts on this process, in cgroup v1 or v2. A limit on
// any group above ours counts too.
import { fs, os, path } from './builtins.js';
import { tryCall } from './errors.js';

export type Read = (file: string) => string;

/** Gives the text of one of a group's files, which is empty if there is no such file. */
type Group = (name: string) => string;

/** The cores that this process can keep busy. Node 20 counts those of the host, whatever the quota. */
export function countCores(read: Read = readText): number {
  const quotas = listGroups('cpu', read).map((group) => {
    const text = group('cpu.max') || `${group('cpu.cfs_quota_us')} ${group('cpu.cfs_period_us')}`;
    const [quota = NaN, period = NaN] = text.split(/\s+/).map((word) => Number.parseInt(word));
    return quota > 0 && period > 0 ? Math.ceil(quota / period) : Infinity;
  });
  return Math.min(os.availableParallelism(), ...quotas);
}

/**
 * The bytes that can still be allocated before the kernel kills something. `process.availableMemory()`
 * counts the page cache as used, and that fills any container that has written files for a while.
 */
export function findMemoryLeft(read: Read = readText): number {
  // Outside Linux, `freemem` counts the cache as used too, and there is swap to spare.
  const ofHost = process.platform === 'linux' ? os.freemem() || Infinity : Infinity;
  const groups = listGroups('memory', read);
  if (groups.length === 0) return Math.min(ofHost, findUnreadLimit());
  let left = ofHost;
  for (const group of groups) {
    const most = Number.parseInt(group('memory.max') || group('memory.limit_in_bytes'));
    if (!(most < os.totalmem())) continue;
    const used = Number.parseInt(group('memory.current') || group('memory.usage_in_bytes')) || 0;
    const stat = group('memory.stat');
    // In v1 the counts that include the groups below come last, and begin with `total_`.
    const count = (name: string): number =>
      Number([...stat.matchAll(new RegExp(`^(?:total_)?${name} (\\d+)`, 'gm'))].at(-1)?.[1] ?? 0);
    const cache = count('active_file') + count('inactive_file') + count('slab_reclaimable');
    left = Math.min(left, most - used + cache);
  }
  return left;
}

/** From our own group up to the root. A container may see only its own, as the root. */
export function listGroups(controller: string, read: Read = readText): Group[] {
  const lines = read('/proc/self/cgroup');
  const v1 = new RegExp(`^\\d+:(?:[^:]*,)?${controller}(?:,[^:]*)?:(.*)`, 'm').exec(lines)?.[1];
  const root = v1 ? `/sys/fs/cgroup/${controller}` : '/sys/fs/cgroup';
  const own = v1 ?? /^0::(.*)/m.exec(lines)?.[1];
  if (own === undefined) return [];
  const names = own.split('/').filter(Boolean);
  return Array.from({ length: names.length + 1 }, (_, up) => {
    const folder = path.posix.join(root, ...names.slice(0, names.length - up));
    return (name) => read(`${folder}/${name}`);
  });
}

/** libuv can read the limit where we may not, as under the permission model. */
function findUnreadLimit(): number {
  const most = tryCall(() => process.constrainedMemory());
  return most ? most - (tryCall(() => process.memoryUsage.rss()) ?? 0) : Infinity;
}

function readText(file: string): string {
  return tryCall(() => (fs.existsSync(file) ? fs.readFileSync(file, 'utf8') : '')) ?? '';
}
