// Boots the guest under qemu, with no network and no KVM.
import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { createInterface } from 'node:readline';
import { buildSystem, makeDisk } from './system.js';

const LIMIT_MS = 3 * 60 * 60_000;

/**
 * Boots with `folder` as /srv, and passes each line that its inside/main.js prints to `onLine`.
 * Returns what the guest's console showed.
 */
export async function runInGuest(folder, scratch, onLine) {
  const system = buildSystem();
  const [disk, log] = ['srv.img', 'console'].map((name) => join(scratch, name));
  makeDisk(folder, disk, '1G');
  const args = [
    // A CPU without AVX is quicker to emulate.
    ['-nic', 'none', '-accel', 'tcg', '-cpu', 'Nehalem', '-smp', '1', '-m', '3G'],
    // The guest's clock counts instructions, so the host's load does not show in it.
    ['-icount', 'shift=0,sleep=off', '-no-reboot', '-snapshot'],
    ['-kernel', system.kernel, '-initrd', system.initrd],
    ['-append', 'root=/dev/vda rw console=ttyS0 quiet panic=-1'],
    [system.disk, disk].flatMap((file) => ['-drive', `file=${file},format=raw,if=virtio`]),
    ['-display', 'none', '-monitor', 'none', '-serial', `file:${log}`, '-serial', 'stdio'],
  ].flat();
  const qemu = spawn('qemu-system-x86_64', args, {
    stdio: ['ignore', 'pipe', 'inherit'],
    timeout: LIMIT_MS,
    killSignal: 'SIGKILL',
  });
  createInterface({ input: qemu.stdout, crlfDelay: Infinity }).on('line', onLine);
  await once(qemu, 'close');
  return readFileSync(log, 'utf8');
}
