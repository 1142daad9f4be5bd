// Projects that have the package as npm packs it, and not a link to this repository.
import { execFileSync } from 'node:child_process';
import { cpSync, mkdirSync, symlinkSync } from 'node:fs';
import { join } from 'node:path';
import { createFolder, HEAVY, ROOT, writeFiles } from './app.js';

let tarball;

export function pack() {
  if (tarball) return tarball;
  const folder = createFolder({ teardown: (remove) => process.on('exit', remove) });
  const args = ['pack', '--silent', '--ignore-scripts', '--pack-destination', folder];
  return (tarball = join(
    folder,
    execFileSync('npm', args, { cwd: ROOT, encoding: 'utf8' }).trim().split('\n').at(-1),
  ));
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
