// What a program runs on. A subject is the `source` of its subject.js, and an `id` if it cannot change.
import { execFileSync } from 'node:child_process';
import { cpSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { pathToFileURL } from 'node:url';
import { createProject, ROOT } from '../helpers/app.js';
import { buildRelease, RELEASES } from '../helpers/releases.js';

const FIRST_COMPARED = '0.2';

/** `ours` is today's build or the given commit, and `releases` are those before it, by version. */
export function prepareSubjects(commit) {
  const plain = readFileSync(new URL('plain-node.js', import.meta.url), 'utf8');
  const compared = RELEASES.slice(RELEASES.findIndex(({ version }) => version === FIRST_COMPARED));
  const ours = commit ? prepareCommit(commit) : prepareToday();
  const position = compared.findIndex((release) => resolveCommit(release.commit) === ours.id);
  const earlier = position === -1 ? compared : compared.slice(0, position);
  return {
    ours,
    plain: { id: plain, source: plain },
    releases: Object.fromEntries(earlier.map((one) => [one.version, prepareCommit(one.commit)])),
  };
}

function prepareCommit(commit) {
  return { id: resolveCommit(commit), source: exportBuild(buildRelease(commit)) };
}

/** A copy, so that a build during the run changes nothing. */
function prepareToday() {
  const dist = join(createProject({ teardown: (remove) => process.on('exit', remove) }), 'dist');
  cpSync(join(ROOT, 'dist'), dist, { recursive: true });
  return { source: exportBuild(dist) };
}

function exportBuild(dist) {
  const urls = ['index.js', 'http.js'].map((name) => pathToFileURL(join(dist, name)));
  return urls.map((url) => `export * from ${JSON.stringify(url)};\n`).join('');
}

function resolveCommit(commit) {
  return execFileSync('git', ['rev-parse', commit], { cwd: ROOT, encoding: 'utf8' }).trim();
}
