// Runs inside the guest, as root. It prints one line of JSON for each case.
import { execSync } from 'node:child_process';
import {
  chmodSync,
  existsSync,
  mkdirSync,
  readdirSync,
  readFileSync,
  writeFileSync,
} from 'node:fs';
import { setTimeout as sleep } from 'node:timers/promises';
import { gunzipSync } from 'node:zlib';

const sh = (command) => execSync(command, { encoding: 'utf8' }).trim();
const read = (file) => (existsSync(file) ? readFileSync(file, 'utf8') : '');
let count = 0;

function makeFolder() {
  const folder = `/srv/out-${++count}`;
  mkdirSync(folder);
  chmodSync(folder, 0o777);
  return folder;
}

async function until(check) {
  for (let tries = 0; tries < 300; tries++) {
    if (check()) return;
    await sleep(100);
  }
}

function tell(name, folder, code) {
  const files = readdirSync(folder).filter((file) => file.endsWith('.gz'));
  const saved = files.flatMap((file) => JSON.parse(gunzipSync(readFileSync(`${folder}/${file}`))));
  const result = {
    name,
    code,
    wasReady: existsSync(`${folder}/ready`),
    saved: saved.length,
    unlocked: read(`${folder}/unlocked`),
    reported: JSON.parse(read(`${folder}/report`) || '{}').exitCode,
    tasks: Number(read(`${folder}/ready`)),
  };
  console.log(JSON.stringify(result));
}

async function underSystemd(name, { mode = '', more = '', stop = 'stop' } = {}) {
  const folder = makeFolder();
  const unit = `app${count}`;
  const settings = `WorkingDirectory=${folder}\nEnvironment=MODE=${mode}\n${more}\n`;
  writeFileSync(`/etc/systemd/system/${unit}.service`, read('/srv/unit') + settings);
  const show = (field) => sh(`systemctl show -P ${field} ${unit}`);
  const isOver = () => /inactive|failed/.test(show('ActiveState'));
  sh(`systemctl start ${unit}`);
  await until(() => existsSync(`${folder}/ready`) || isOver());
  sh(`systemctl ${stop} ${unit}`);
  await until(isOver);
  tell(name, folder, `${show('Result')} ${show('ExecMainStatus')}`);
}

async function underDocker(name, { mode = '', flags = '', stop = 'stop' } = {}) {
  const folder = makeFolder();
  writeFileSync(`${folder}/report`, '');
  chmodSync(`${folder}/report`, 0o666);
  const mounts = `-v /srv/node:/usr/bin/node:ro -v /srv/app:/app:ro -v ${folder}:/out`;
  // As the kubelet does, the termination log is a file that is mounted in.
  const log = `-v ${folder}/report:/dev/termination-log -e LASTRITES_REPORT=/dev/termination-log`;
  const id = sh(
    `docker run -d --network none ${flags} ${mounts} ${log} -e MODE=${mode} -e OUT=/out -w /app app`,
  );
  await until(() => existsSync(`${folder}/ready`));
  sh(`docker ${stop} ${id}`);
  tell(name, folder, Number(sh(`docker wait ${id}`)));
}

await underSystemd('systemd: stop', { mode: 'lock' });
await underSystemd('systemd: stuck', { mode: 'stuck' });
const kill = 'kill --kill-whom=main -s KILL';
await underSystemd('systemd: killed', { mode: 'lock', stop: kill });
await underSystemd('systemd: killed, KillMode=mixed', {
  mode: 'lock',
  stop: kill,
  more: 'KillMode=mixed',
});
for (let most = 9; most <= 17; most++)
  await underSystemd(`TasksMax=${most}`, { mode: 'exit', more: `TasksMax=${most}` });

const libraries = [...new Set(sh('ldd /srv/node /bin/sh').match(/\/\S+(?= \()/g))].join(' ');
const [command] = /^CMD .*/m.exec(read('/srv/Dockerfile'));
sh(
  `tar -ch --hard-dereference /bin/sh ${libraries} 2>/dev/null | docker import -c '${command}' - app`,
);
await underDocker('docker: stop', { mode: 'lock' });
await underDocker('docker: hardened', {
  mode: 'lock',
  flags: '--init --read-only --user 1000 --cap-drop ALL',
});
await underDocker('docker: stuck', { mode: 'stuck' });
await underDocker('docker: in a native call, as PID 1', { mode: 'native' });
await underDocker('docker: in a native call, with --init', { mode: 'native', flags: '--init' });
await underDocker('docker: killed', { mode: 'lock', flags: '--init', stop: 'kill' });
