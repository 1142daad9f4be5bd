// A copy of each release in the same process, built from this repository's history.
import test from 'ava';
import { execFileSync, spawnSync } from 'node:child_process';
import { readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { createProject, ROOT, shutDown } from '../helpers/app.js';

const RELEASES = ['e00de19', 'ab26ea3', 'f522193'];
const withHistory =
  spawnSync('git', ['cat-file', '-e', RELEASES[0]], { cwd: ROOT }).status === 0 ? test : test.skip;

const builds = new Map();

function buildRelease(release) {
  if (builds.has(release)) return builds.get(release);
  const cwd = createProject({ teardown: (remove) => process.on('exit', remove) });
  const files = ['src', 'workers', 'build.js'];
  const input = execFileSync('git', ['archive', release, ...files], { cwd: ROOT, maxBuffer: 1e8 });
  execFileSync('tar', ['-x'], { cwd, input });
  // The declarations are not needed.
  const script = readFileSync(join(cwd, 'build.js'), 'utf8');
  writeFileSync(join(cwd, 'build.js'), script.replace(/^exec\w*\('tsc'[^]*/m, ''));
  execFileSync(process.execPath, ['build.js'], { cwd });
  return builds.set(release, join(cwd, 'dist/index.js')).get(release);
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
  if (fault === 'listens') process.on('SIGTERM', () => setTimeout(() => console.log('own'), 300));
  await Promise.all(shutdowns.map(({ ready }) => ready()));
}

for (const [release, isOldFirst] of RELEASES.flatMap((one) => [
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
    release === RELEASES[0] ? ['exits', -1, 1, ['new']] : ['exits', -1, 0, ['new', 'old']],
  ]) {
    withHistory(
      `beside ${release} (created first: ${isOldFirst}), a handler that ${fault} in copy ${at}`,
      async (t) => {
        const copies = [buildRelease(release), 'lastrites'];
        const result = await shutDown(t, twoCopies, {
          args: { copies: isOldFirst ? copies : copies.toReversed(), fault, at },
        });
        t.deepEqual([result.code, result.lines.toSorted()], [code, lines]);
      },
    );
  }
}
