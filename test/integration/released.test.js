// A copy of each release in the same process, built from this repository's history.
import test from 'ava';
import { cpSync } from 'node:fs';
import { join } from 'node:path';
import { createProject, readLines, ROOT, shutDown, startService } from '../helpers/app.js';
import { buildRelease, hasHistory, RELEASES } from '../helpers/releases.js';

const COMMITS = RELEASES.map(({ commit }) => commit);
const withHistory = hasHistory() ? test : test.skip;

async function twoCopies({ handlers, block, args: { copies, fault, at } }) {
  const shutdowns = [];
  for (const [index, copy] of copies.entries()) {
    const shutdown = (await import(copy)).createShutdown({ timeout: 1500 });
    shutdown.register(handlers, { phase: 2, data: () => (copy === 'lastrites' ? 'new' : 'old') });
    if (index === at) shutdown.register(fault === 'spins' ? () => block() : () => JSON.parse('{'));
    shutdowns.push(shutdown);
  }
  if (fault === 'exits') process.on('SIGTERM', () => process.exit(0));
  if (fault === 'listens') process.on('SIGTERM', () => setTimeout(() => console.log('own'), 300));
  await Promise.all(shutdowns.map(({ ready }) => ready()));
}

for (const [release, isOldFirst] of COMMITS.flatMap((one) => [
  [one, true],
  [one, false],
])) {
  for (const [fault, at, code, lines] of [
    ['throws', 0, 1, ['new', 'old']],
    ['throws', 1, 1, ['new', 'old']],
    ['spins', 0, 124, ['new', 'old']],
    ['spins', 1, 124, ['new', 'old']],
    ['listens', -1, 0, ['new', 'old', 'own']],
    // The first release runs nothing inside process.exit(), and says so.
    release === COMMITS[0] ? ['exits', -1, 1, ['new']] : ['exits', -1, 0, ['new', 'old']],
  ]) {
    withHistory(
      `beside ${release} (created first: ${isOldFirst}), a handler that ${fault} in copy ${at}`,
      async (t) => {
        const copies = [join(buildRelease(release), 'index.js'), 'lastrites'];
        const result = await shutDown(t, twoCopies, {
          args: { copies: isOldFirst ? copies : copies.toReversed(), fault, at },
        });
        t.deepEqual([result.code, result.lines.toSorted()], [code, lines]);
      },
    );
  }
}

const LOGGER = `import { appendFileSync } from 'node:fs';
  let lines = '';
  process.on('exit', () => appendFileSync('appended', lines));
  export default ({ data }) => void (lines += data + '\\n');`;

async function flushLate({ args: { copy, isolate, ending } }) {
  const { createShutdown } = await import(copy);
  const shutdown = createShutdown({ timeout: 20_000, warm: ending === 'exit', triggers: [ending] });
  shutdown.register('./logger.js', { isolate, parts: () => ['a', 'b', 'c'] });
  if (ending === 'exit') process.on('SIGTERM', () => process.exit(0));
  if (ending === 'exit') await shutdown.ready();
}

for (const isolate of ['thread', 'process']) {
  for (const ending of ['SIGTERM', 'exit']) {
    withHistory(
      `the last release, upgraded while it runs, flushes on today's ${isolate} at ${ending}`,
      async (t) => {
        const dist = join(createProject(t), 'dist');
        cpSync(buildRelease(COMMITS.at(-1)), dist, { recursive: true });
        const args = { copy: join(dist, 'index.js'), isolate, ending };
        const app = await startService(t, flushLate, { args, files: { 'logger.js': LOGGER } });
        cpSync(join(ROOT, 'dist'), dist, { recursive: true });
        const result = await app.kill();
        t.deepEqual([result.code, readLines(result).toSorted()], [0, ['a', 'b', 'c']]);
      },
    );
  }
}
