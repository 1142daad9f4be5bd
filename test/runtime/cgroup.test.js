import { availableParallelism } from 'node:os';
import { countCores, findMemoryLeft } from '../../src/runtime/cgroup.ts';
import test from '../helpers/test.js';

const MB = 2 ** 20;
const from = (groups, files) => (file) =>
  file === '/proc/self/cgroup' ? groups : String(files[file.replace('/sys/fs/cgroup/', '')] ?? '');

for (const [title, groups, files, expected] of [
  ['half a core', '0::/', { 'cpu.max': '50000 100000\n' }, 1],
  ['a core and a half', '0::/', { 'cpu.max': '150000 100000\n' }, 2],
  ['a parent', '0::/a/b', { 'a/b/cpu.max': 'max 100000', 'a/cpu.max': '100000 100000' }, 1],
  ['nothing', '0::/', { 'cpu.max': 'max 100000\n' }, Infinity],
  [
    'a container in v1',
    '3:cpuset:/x\n2:cpu,cpuacct:/docker/f00',
    { 'cpu/cpu.cfs_quota_us': '25000\n', 'cpu/cpu.cfs_period_us': '100000\n' },
    1,
  ],
  [
    'nothing in v1',
    '2:cpu:/',
    { 'cpu/cpu.cfs_quota_us': '-1\n', 'cpu/cpu.cfs_period_us': '100000\n' },
    Infinity,
  ],
]) {
  test(`the CPU quota of ${title} is found`, (t) =>
    t.is(countCores(from(groups, files)), Math.min(expected, availableParallelism())));
}

for (const [title, groups, files, expected] of [
  [
    'a container, whose page cache is free',
    '0::/',
    {
      'memory.max': 128 * MB,
      'memory.current': 127 * MB,
      'memory.stat': `anon 1\ninactive_file ${20 * MB}\nactive_file ${10 * MB}\n`,
    },
    31,
  ],
  [
    'a pod that is fuller than its container',
    '0::/a/b',
    {
      'a/b/memory.max': 128 * MB,
      'a/b/memory.current': 28 * MB,
      'a/memory.max': 200 * MB,
      'a/memory.current': 160 * MB,
    },
    40,
  ],
  [
    'v1',
    '4:memory:/a',
    {
      'memory/a/memory.limit_in_bytes': 64 * MB,
      'memory/a/memory.usage_in_bytes': 60 * MB,
      'memory/a/memory.stat': `inactive_file ${MB}\ntotal_inactive_file ${6 * MB}\n`,
      'memory/memory.limit_in_bytes': '9223372036854771712',
    },
    10,
  ],
]) {
  test(`the memory that is left in ${title} is found`, (t) =>
    t.is(findMemoryLeft(from(groups, files)) / MB, expected));
}
