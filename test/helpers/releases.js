// Builds of earlier releases, made from this repository's history.
import { execFileSync, spawnSync } from 'node:child_process';
import { readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { createProject, ROOT } from './app.js';

/** Oldest first. */
export const RELEASES = [
  { version: '0.1', commit: 'e00de19' },
  { version: '0.1', commit: 'ab26ea3' },
  { version: '0.2', commit: 'f522193' },
  { version: '0.3', commit: 'aaeabec' },
];

const builds = new Map();

/** A shallow clone and an unpacked archive have none. */
export function hasHistory() {
  return spawnSync('git', ['cat-file', '-e', RELEASES[0].commit], { cwd: ROOT }).status === 0;
}

/** Returns the `dist` folder of a commit's build, which lasts as long as this process. */
export function buildRelease(commit) {
  if (builds.has(commit)) return builds.get(commit);
  const cwd = createProject({ teardown: (remove) => process.on('exit', remove) });
  const files = ['src', 'workers', 'build.js'];
  const input = execFileSync('git', ['archive', commit, ...files], { cwd: ROOT, maxBuffer: 1e8 });
  execFileSync('tar', ['-x'], { cwd, input });
  // Each build.js ends with the declarations, which are not needed.
  const script = readFileSync(join(cwd, 'build.js'), 'utf8');
  writeFileSync(join(cwd, 'build.js'), script.replace(/^exec\w*\(.*\btsc'[^]*/m, ''));
  execFileSync(process.execPath, ['build.js'], { cwd });
  return builds.set(commit, join(cwd, 'dist')).get(commit);
}
