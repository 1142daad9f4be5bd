import { findTaskLimit } from '../../src/runtime/task-limit.ts';
import { NODE_MAJOR, runScript } from '../helpers/app.js';
import test from '../helpers/test.js';

for (const [title, groups, limits, expected] of [
  ['its own cgroup', '0::/a/b', { 'a/b': [20, 19], a: ['max', 30] }, [20, 19]],
  ['a parent', '0::/a/b', { 'a/b': [100, 12], a: [40, 39] }, [40, 39]],
  ["a container's root", '0::/', { '.': [15, 12] }, [15, 12]],
  ['cgroup v1', '5:cpu:/x\n4:pids:/a/b\n0::/', { 'pids/a': [15, 12] }, [15, 12]],
  ["a container's root in cgroup v1", '4:pids:/docker/f00', { pids: [15, 12] }, [15, 12]],
  ['nothing', '', {}, [Infinity, 0]],
]) {
  test(`the task limit of ${title} is found`, (t) => {
    const { most, used } = findTaskLimit((file) => {
      if (file === '/proc/self/cgroup') return groups;
      const [, folder = '.', kind] = /^\/sys\/fs\/cgroup\/(?:(.*)\/)?pids\.(\w+)$/.exec(file);
      return String(limits[folder]?.[kind === 'max' ? 0 : 1] ?? '');
    });
    t.deepEqual([most, used], expected);
  });
}

(NODE_MAJOR >= 24 ? test : test.skip)(
  'UV_THREADPOOL_SIZE can be set after createShutdown() (needs Node 24)',
  async (t) => {
    const { lines } = await runScript(t, async ({ createShutdown, log, PROC }) => {
      const fs = process.getBuiltinModule('fs');
      await createShutdown().ready();
      process.env.UV_THREADPOOL_SIZE = '9';
      await fs.promises.stat('.');
      const readName = (id) => fs.readFileSync(`${PROC}/self/task/${id}/comm`, 'utf8');
      log(fs.readdirSync(`${PROC}/self/task`).filter((id) => /libuv/.test(readName(id))).length);
    });
    t.deepEqual(lines, ['9']);
  },
);
