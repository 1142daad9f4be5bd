// How many threads and children there are, on a large host and in a small container.
import { mkdtempSync, readdirSync, readFileSync, rmdirSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { gunzipSync } from 'node:zlib';
import { readLines, shutDown } from '../helpers/app.js';
import { eventually } from '../helpers/child.js';
import test, { timed } from '../helpers/test.js';

const MB = 2 ** 20;
const FILES = {
  'h.js': `import fs from 'node:fs'; import { threadId } from 'node:worker_threads';
    const note = (what) => fs.appendFileSync('appended', what + ' ' + process.pid + ':' + threadId + '\\n');
    note('load');
    export default async ({ data }) => {
      note('begin');
      // A part may wait until so many have begun.
      const count = () => fs.readFileSync('appended', 'utf8').split('begin').length - 1;
      do await new Promise((resolve) => setTimeout(resolve, data.ms)); while (count() < data.until);
      note('end');
    }`,
  'host.cjs': `const fs = require('node:fs');
    const { cores, cgroup = {} } = JSON.parse(process.env.HOST);
    require('node:os').availableParallelism = () => cores;
    const files = { '/proc/self/cgroup': '0::/' };
    for (const [name, text] of Object.entries(cgroup)) files['/sys/fs/cgroup/' + name] = String(text);
    const { existsSync, readFileSync } = fs;
    const isFaked = (file) => /cgroup/.test(file);
    fs.existsSync = (file) => (isFaked(file) ? file in files : existsSync(file));
    fs.readFileSync = (file, ...rest) => (isFaked(file) ? files[file] : readFileSync(file, ...rest));`,
};

async function flush({
  createShutdown,
  args: { count, part, isolate, maxThreads, handlers = 0, isRemoved },
}) {
  const shutdown = createShutdown({ timeout: 25_000, maxThreads });
  if (count) shutdown.register('./h.js', { isolate, parts: () => Array(count).fill(part) });
  for (let left = handlers; left > 0; left--) shutdown.register('./h.js', { data: part });
  await shutdown.ready();
  if (isRemoved) process.getBuiltinModule('fs').rmSync('h.js');
  process.getBuiltinModule('fs').appendFileSync('appended', 'ready\n');
}

async function run(t, host, args) {
  const env = { HOST: JSON.stringify(host) };
  const result = await shutDown(t, flush, { args, env, files: FILES, flags: ['-r', './host.cjs'] });
  t.is(result.code, 0);
  const events = readLines(result).map((line) => line.split(' ')[0]);
  const count = (name, until) => events.slice(0, until).filter((one) => one === name).length;
  t.is(count('end'), args.count ?? args.handlers);
  return {
    idle: count('load', events.indexOf('ready')),
    started: count('load'),
    atOnce: Math.max(...events.map((_, at) => count('begin', at) - count('end', at))),
  };
}

for (const isolate of ['thread', 'process']) {
  test(`${isolate}: on 64 cores two stand ready for parts, and three parts start one more`, async (t) => {
    const args = { isolate, count: 3, part: { ms: 20, until: 3 } };
    t.deepEqual(await run(t, { cores: 64 }, args), { idle: 2, started: 3, atOnce: 3 });
  });
}

test('long parts spread over the cores, and no further', async (t) => {
  const args = { count: 20, part: { ms: 50, until: 12 } };
  t.like(await run(t, { cores: 12 }, args), { started: 12, atOnce: 12 });
});

timed('many short parts spread too', async (t) => {
  t.true((await run(t, { cores: 4 }, { count: 1000, part: { ms: 4 } })).atOnce > 2);
});

for (const [title, cgroup, options, atOnce] of [
  ['maxThreads', {}, { maxThreads: 3 }, 3],
  ['a CPU quota', { 'cpu.max': '250000 100000' }, {}, 3],
  ['half a core', { 'cpu.max': '50000 100000' }, {}, 1],
  ['the memory that is left', { 'memory.max': 200 * MB, 'memory.current': 130 * MB }, {}, 3],
  ['memory that is all but gone', { 'memory.max': 128 * MB, 'memory.current': 127 * MB }, {}, 1],
]) {
  test(`on 16 cores, ${title} lets ${atOnce} parts run at once`, async (t) => {
    const args = { ...options, count: 8, part: { ms: 150, until: atOnce } };
    t.like(await run(t, { cores: 16, cgroup }, args), { started: atOnce, atOnce });
  });
}

test('handlers take turns where memory is short, and all of them run', async (t) => {
  const cgroup = { 'memory.max': 128 * MB, 'memory.current': 120 * MB };
  const result = await run(t, { cores: 16, cgroup }, { handlers: 4, part: { ms: 100 } });
  t.like(result, { idle: 1, atOnce: 1 });
});

test('with room for a thread and little more, a handler that hangs holds up no other', async (t) => {
  const cgroup = { 'memory.max': 128 * MB, 'memory.current': 110 * MB };
  t.is((await run(t, { cores: 2, cgroup }, { handlers: 2, part: { ms: 20, until: 2 } })).atOnce, 2);
});

test('where a further thread cannot load the module, the parts go on where they are', async (t) => {
  const args = { count: 30, part: { ms: 100 }, isRemoved: true };
  t.like(await run(t, { cores: 8 }, args), { started: 2, atOnce: 2 });
});

test('on half a core, handlers that wait still run side by side', async (t) => {
  const host = { cores: 16, cgroup: { 'cpu.max': '50000 100000' } };
  t.is((await run(t, host, { handlers: 4, part: { ms: 20, until: 4 } })).atOnce, 4);
});

const MEMORY_GROUP = findMemoryGroup();

for (const ending of ['a signal', 'process.exit()', 'a rescue']) {
  (MEMORY_GROUP ? timed : test.skip)(
    `after ${ending}, a flush on 16 cores fits in 128 MB (needs root and cgroup v1)`,
    async (t) => {
      const group = mkdtempSync(join(MEMORY_GROUP, 'lastrites-'));
      t.teardown(() =>
        eventually(() => readFileSync(join(group, 'tasks'), 'utf8') === '').then(() =>
          rmdirSync(group),
        ),
      );
      writeFileSync(join(group, 'memory.limit_in_bytes'), String(128 * MB));
      const result = await shutDown(
        t,
        async ({ createShutdown, block, args }) => {
          const events = [];
          const shutdown = createShutdown({ timeout: 9000 });
          if (args === 'a rescue') shutdown.register(() => block());
          if (args === 'process.exit()') process.on('SIGTERM', () => process.exit());
          shutdown.register('./save.js', {
            phase: 2,
            reserve: 7000,
            *parts() {
              while (events.length > 0) yield JSON.stringify(events.splice(-10_000));
            },
          });
          await shutdown.ready();
          for (let id = 0; id < 200_000; id++) events.push({ url: `/${id}`, at: Date.now() });
        },
        {
          args: ending,
          files: {
            'cores.cjs': "require('node:os').availableParallelism = () => 16",
            'save.js': `import fs from 'node:fs'; import zlib from 'node:zlib';
              export default ({ data, part }) => fs.writeFileSync(part + '.gz', zlib.gzipSync(data))`,
          },
          flags: ['-r', './cores.cjs'],
          prefix: ['sh', '-c', `echo $$ > ${group}/cgroup.procs && exec "$0" "$@"`],
        },
      );
      const saved = readdirSync(result.cwd)
        .filter((name) => name.endsWith('.gz'))
        .flatMap((name) => JSON.parse(gunzipSync(readFileSync(join(result.cwd, name)))));
      t.deepEqual([result.code, saved.length], [ending === 'a rescue' ? 124 : 0, 200_000]);
    },
  );
}

/** This process's own, if a group can be made below it. */
function findMemoryGroup() {
  try {
    const own = /^\d+:memory:(.*)/m.exec(readFileSync('/proc/self/cgroup', 'utf8'))[1];
    const folder = join('/sys/fs/cgroup/memory', own);
    rmdirSync(mkdtempSync(join(folder, 'lastrites-')));
    return folder;
  } catch {
    return undefined;
  }
}
