// A copy of each release in the same process, built from this repository's history.
import test from 'ava';
import { join } from 'node:path';
import { shutDown } from '../helpers/app.js';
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
