// Projects that have the package as npm packs it, and not a link to this repository.
import { execFileSync } from 'node:child_process';
import { cpSync, mkdirSync, readFileSync, symlinkSync } from 'node:fs';
import { basename, join } from 'node:path';
import { createFolder, HEAVY, ROOT, writeFiles } from './app.js';

let tarball;

export function pack() {
  if (tarball) return tarball;
  const folder = createFolder({ teardown: (remove) => process.on('exit', remove) });
  const args = ['pack', '--silent', '--pack-destination', folder];
  const printed = execFileSync('npm', args, { cwd: copyProject(folder), encoding: 'utf8' });
  return (tarball = join(folder, printed.trim().split('\n').at(-1)));
}

/** npm 10 runs `prepare` even with --ignore-scripts, and that empties dist under the other tests. */
function copyProject(folder) {
  const copy = join(folder, 'project');
  const filter = (path) => !['.git', 'node_modules'].includes(basename(path));
  cpSync(ROOT, copy, { recursive: true, filter });
  const manifest = JSON.parse(readFileSync(join(copy, 'package.json'), 'utf8'));
  delete manifest.scripts.prepare;
  writeFiles(copy, { 'package.json': `${JSON.stringify(manifest, null, 2)}\n` });
  return copy;
}

/** With `tools`, the heavy packages can be imported there too. */
export function createPackedProject(t, files, { tools = true } = {}) {
  const outer = createFolder(t);
  const cwd = join(outer, 'app');
  const installed = join(cwd, 'node_modules/lastrites');
  mkdirSync(installed, { recursive: true });
  execFileSync('tar', ['-xzf', pack(), '-C', installed, '--strip-components=1']);
  cpSync(join(ROOT, 'node_modules/piscina'), join(cwd, 'node_modules/piscina'), {
    recursive: true,
  });
  if (tools) symlinkSync(HEAVY, join(outer, 'node_modules'));
  writeFiles(cwd, { 'package.json': '{}', ...files });
  return cwd;
}
