// A copy of the first release in the same process, built from this repository's history.
import test from 'ava';
import { execFileSync, spawnSync } from 'node:child_process';
import { join } from 'node:path';
import { createProject, ROOT, shutDown } from '../helpers/app.js';

const RELEASE = 'e00de19';
const withHistory =
  spawnSync('git', ['cat-file', '-e', RELEASE], { cwd: ROOT }).status === 0 ? test : test.skip;

function buildRelease(t) {
  const cwd = createProject(t);
  execFileSync('tar', ['-x'], {
    cwd,
    input: execFileSync('git', ['archive', RELEASE, 'src', 'workers', 'build.js'], { cwd: ROOT }),
  });
  execFileSync(process.execPath, ['build.js'], { cwd });
  return join(cwd, 'dist/index.js');
}

async function twoCopies({ handlers, block, args: { copies, fault, at } }) {
  const shutdowns = [];
  for (const [index, copy] of copies.entries()) {
    const shutdown = (await import(copy)).createShutdown({ timeout: 1500 });
    shutdown.register(handlers, { phase: 2, data: () => (copy === 'lastrites' ? 'new' : 'old') });
    if (index === at) shutdown.register(fault === 'spins' ? () => block() : () => JSON.parse('{'));
    shutdowns.push(shutdown);
  }
  if (fault === 'exits') process.on('SIGTERM', () => process.exit(0));
  await Promise.all(shutdowns.map(({ ready }) => ready()));
}

for (const isOldFirst of [true, false]) {
  for (const [fault, at, code, lines] of [
    ['throws', 0, 1, ['new', 'old']],
    ['throws', 1, 1, ['new', 'old']],
    ['spins', 0, 124, ['new', 'old']],
    ['spins', 1, 124, ['new', 'old']],
    // That release runs nothing inside process.exit(), and says so.
    ['exits', -1, 1, ['new']],
  ]) {
    withHistory(
      `beside the first release (created first: ${isOldFirst}), a handler that ${fault} in copy ${at}`,
      async (t) => {
        const copies = [buildRelease(t), 'lastrites'];
        const result = await shutDown(t, twoCopies, {
          args: { copies: isOldFirst ? copies : copies.toReversed(), fault, at },
        });
        t.deepEqual([result.code, result.lines.toSorted()], [code, lines]);
      },
    );
  }
}
