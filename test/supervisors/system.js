// The guest's system: Debian with systemd, Docker and containerd, and Kubernetes from conda-forge.
// It holds nothing of lastrites, so it is built once and kept. Remove the folder to rebuild it.
import { execFileSync } from 'node:child_process';
import { cpSync, existsSync, mkdirSync, readdirSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { writeFiles } from '../helpers/app.js';

const CACHE = process.env.LASTRITES_GUEST ?? '/var/tmp/lastrites-guest';
const ROOT = join(CACHE, 'root');
const KUBERNETES = join(CACHE, 'kubernetes');
const DISK = join(CACHE, 'system.img');

const DEBIAN_PACKAGES =
  'systemd-sysv,dbus,apparmor,docker.io,tini,linux-image-cloud-amd64,containerd,runc,iproute2';
const CONDA_PACKAGES = ['kubernetes-server=1.34', 'kubernetes-client=1.34', 'etcd'];
const PROGRAMS = ['etcd', 'kube-apiserver', 'kubelet', 'kubectl'];
const FILES = {
  'etc/fstab': '/dev/vda / ext4 defaults 0 0\n/dev/vdb /srv ext4 defaults 0 0\n',
  'etc/docker/daemon.json': '{"bridge":"none","iptables":false}',
  'etc/systemd/system/cases.service': `[Unit]
    RequiresMountsFor=/srv
    [Service]
    Type=oneshot
    ExecStart=/usr/bin/node /srv/inside/main.js
    StandardOutput=file:/dev/ttyS1
    StandardError=journal+console
    ExecStopPost=/bin/systemctl poweroff --force`,
};
const STARTED_AT_BOOT = 'etc/systemd/system/multi-user.target.wants';
const LINKS = {
  'usr/bin/node': '/srv/node/bin/node',
  [`${STARTED_AT_BOOT}/cases.service`]: '/etc/systemd/system/cases.service',
};
/** The cases that need these start them, so that the others boot sooner. */
const ON_DEMAND = ['docker.service', 'containerd.service'];

/** Returns the paths that qemu boots from. */
export function buildSystem() {
  mkdirSync(CACHE, { recursive: true });
  buildOnce(ROOT, DEBIAN_PACKAGES, () =>
    run('debootstrap', '--variant=minbase', `--include=${DEBIAN_PACKAGES}`, 'bookworm', ROOT),
  );
  buildOnce(KUBERNETES, CONDA_PACKAGES, () => {
    const channel = ['--override-channels', '--channel', 'conda-forge'];
    run('micromamba', 'create', '--yes', '--prefix', KUBERNETES, ...channel, ...CONDA_PACKAGES);
  });
  buildOnce(DISK, [DEBIAN_PACKAGES, CONDA_PACKAGES, PROGRAMS, FILES, LINKS, ON_DEMAND], () => {
    configure();
    makeDisk(ROOT, DISK, '4G');
  });
  return { disk: DISK, kernel: findBootFile('vmlinuz'), initrd: findBootFile('initrd') };
}

export function makeDisk(folder, file, size) {
  run('mke2fs', '-qF', '-t', 'ext4', '-d', folder, file, size);
}

/** Builds `path` anew if it was made from other inputs, or if its last build did not finish. */
function buildOnce(path, inputs, build) {
  const [stamp, wanted] = [`${path}.inputs`, JSON.stringify(inputs)];
  if (existsSync(path) && existsSync(stamp) && readFileSync(stamp, 'utf8') === wanted) return;
  // An interrupted debootstrap can leave /proc and /sys mounted in there.
  run('rm', '-rf', '--one-file-system', stamp, path);
  build();
  writeFileSync(stamp, wanted);
}

function configure() {
  writeFiles(ROOT, FILES);
  for (const name of PROGRAMS)
    cpSync(join(KUBERNETES, 'bin', name), join(ROOT, 'usr/local/bin', name));
  for (const [link, target] of Object.entries(LINKS)) run('ln', '-sfn', target, join(ROOT, link));
  for (const unit of ON_DEMAND) run('rm', '-f', join(ROOT, STARTED_AT_BOOT, unit));
}

function findBootFile(prefix) {
  const folder = join(ROOT, 'boot');
  const name = readdirSync(folder).find((file) => file.startsWith(prefix));
  return join(folder, name);
}

function run(command, ...args) {
  execFileSync(command, args, { stdio: ['ignore', 2, 2] });
}
