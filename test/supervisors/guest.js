// Builds and boots a Debian guest with real systemd and Docker, and no network. It needs root,
// debootstrap, mke2fs and qemu-system-x86_64, and no KVM.
import { execFileSync, spawnSync } from 'node:child_process';
import { existsSync, mkdirSync, readdirSync, readFileSync, renameSync, symlinkSync } from 'node:fs';
import { join } from 'node:path';
import { writeFiles } from '../helpers/app.js';

/** The system is built once, which takes about 5 minutes and 4 GB. Remove the folder to rebuild. */
const CACHE = process.env.LASTRITES_GUEST ?? '/var/tmp/lastrites-guest';
const SYSTEM = join(CACHE, 'root');
const DISK = join(CACHE, 'system.img');
const PACKAGES = 'systemd-sysv,dbus,apparmor,docker.io,tini,linux-image-cloud-amd64';
const LIMIT_MS = 45 * 60_000;

const SYSTEM_FILES = {
  'etc/fstab': '/dev/vda / ext4 defaults 0 0\n/dev/vdb /srv ext4 defaults 0 0\n',
  'etc/docker/daemon.json': '{"bridge":"none","iptables":false}',
  'etc/systemd/system/cases.service': `[Unit]
    After=docker.service
    RequiresMountsFor=/srv
    [Service]
    Type=oneshot
    ExecStart=/srv/node /srv/cases.mjs
    StandardOutput=file:/dev/ttyS1
    StandardError=journal+console
    ExecStopPost=/bin/systemctl poweroff --force`,
};

const run = (command, ...args) => execFileSync(command, args, { stdio: ['ignore', 2, 2] });
const makeDisk = (folder, file, size) =>
  run('mke2fs', '-qF', '-t', 'ext4', '-d', folder, file, size);

function buildSystem() {
  if (existsSync(DISK)) return;
  mkdirSync(CACHE, { recursive: true });
  if (!existsSync(join(CACHE, 'bootstrapped'))) {
    run('debootstrap', '--variant=minbase', `--include=${PACKAGES}`, 'bookworm', SYSTEM);
    writeFiles(CACHE, { bootstrapped: '' });
  }
  writeFiles(SYSTEM, SYSTEM_FILES);
  const wanted = join(SYSTEM, 'etc/systemd/system/multi-user.target.wants/cases.service');
  run('rm', '-f', wanted, join(SYSTEM, 'usr/bin/node'));
  symlinkSync('/etc/systemd/system/cases.service', wanted);
  symlinkSync('/srv/node', join(SYSTEM, 'usr/bin/node'));
  makeDisk(SYSTEM, `${DISK}.tmp`, '4G');
  renameSync(`${DISK}.tmp`, DISK);
}

/** Boots with `folder` as /srv, and runs its cases.mjs with its `node`. Returns what that printed. */
export function runInGuest(folder, scratch) {
  buildSystem();
  const [disk, log, output] = ['srv.img', 'console', 'output'].map((name) => join(scratch, name));
  makeDisk(folder, disk, '1G');
  const boot = (prefix) =>
    join(
      SYSTEM,
      'boot',
      readdirSync(join(SYSTEM, 'boot')).find((name) => name.startsWith(prefix)),
    );
  const args = [
    ['-nic', 'none', '-accel', 'tcg', '-cpu', 'max', '-smp', '1', '-m', '2G', '-display', 'none'],
    // The guest's clock counts instructions, so the host's load does not show in it.
    ['-icount', 'shift=0,sleep=off', '-no-reboot', '-snapshot'],
    ['-kernel', boot('vmlinuz'), '-initrd', boot('initrd')],
    ['-append', 'root=/dev/vda rw console=ttyS0 quiet panic=-1'],
    [DISK, disk].flatMap((file) => ['-drive', `file=${file},format=raw,if=virtio`]),
    [log, output].flatMap((file) => ['-serial', `file:${file}`]),
  ].flat();
  spawnSync('qemu-system-x86_64', args, {
    stdio: 'inherit',
    timeout: LIMIT_MS,
    killSignal: 'SIGKILL',
  });
  return { log: readFileSync(log, 'utf8'), output: readFileSync(output, 'utf8') };
}
