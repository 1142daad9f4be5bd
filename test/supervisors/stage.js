// Fills the folder that the guest sees as /srv. It is made anew for each run.
import { execFileSync } from 'node:child_process';
import { chmodSync, cpSync, realpathSync } from 'node:fs';
import { basename, dirname, join } from 'node:path';
import { createFolder, ROOT, writeFiles } from '../helpers/app.js';
import { readSnippets } from '../helpers/docs.js';
import { createPackedProject } from '../helpers/packed.js';
import { PROGRAMS } from './programs.js';

const MANUAL = 'docs/deploying.md';

export function stage(t, cases) {
  const folder = createFolder(t);
  chmodSync(folder, 0o755);
  const app = createPackedProject(t, PROGRAMS, { tools: false });
  cpSync(app, join(folder, 'app'), { recursive: true });
  cpSync(new URL('inside', import.meta.url), join(folder, 'inside'), { recursive: true });
  copyNode(join(folder, 'node'));
  const preload = join(ROOT, 'test/fixtures/large-host.c');
  execFileSync('cc', ['-shared', '-fPIC', '-o', join(folder, 'app/large-host.so'), preload]);
  makeCertificate(folder);
  writeFiles(folder, {
    'package.json': '{"type":"module"}',
    'cases.json': JSON.stringify(cases),
    unit: readSnippets(MANUAL, 'systemd', 'ini')[0],
    Dockerfile: readSnippets(MANUAL, 'Docker', 'dockerfile')[0],
    'pod.yaml': readSnippets(MANUAL, 'Kubernetes', 'yaml')[0],
    'watch-report.sh': readSnippets(MANUAL, 'The report of a pod', 'sh')[0],
  });
  return folder;
}

/** conda-forge's Node finds its shared libraries in ../lib, so those go with it. */
function copyNode(prefix) {
  cpSync(process.execPath, join(prefix, 'bin/node'));
  const linked = execFileSync('ldd', [process.execPath], { encoding: 'utf8' }).match(/\/\S+/g);
  for (const library of linked.filter((path) =>
    path.startsWith(`${dirname(process.execPath)}/../`),
  ))
    cpSync(realpathSync(library), join(prefix, 'lib', basename(library)));
}

/** One key serves the whole cluster. Left to make their own, its programs take long over RSA. */
function makeCertificate(cwd) {
  const args = [
    ['req', '-x509', '-nodes', '-newkey', 'ec', '-pkeyopt', 'ec_paramgen_curve:P-256'],
    ['-subj', '/CN=guest', '-addext', 'subjectAltName=IP:127.0.0.1'],
    ['-keyout', 'cluster.key', '-out', 'cluster.crt'],
  ].flat();
  execFileSync('openssl', args, { cwd, stdio: 'pipe' });
}
