// Runs the README's example under the manual's Dockerfile.
import { chmodSync, writeFileSync } from 'node:fs';
import { packLayer } from './images.js';
import { findReportedCode, isReady, makeOutput, readOutput } from './output.js';
import { read, sh, until } from './shell.js';

export function setUp() {
  sh('systemctl start docker');
  const [command] = /^CMD .*/m.exec(read('/srv/Dockerfile'));
  sh(`docker import -c '${command}' ${packLayer(['/srv/node/bin/node', '/bin/sh'])} app`);
}

export async function runCase({ mode, events, flags = '', stop = 'stop' }) {
  const folder = makeOutput();
  const report = `${folder}/report`;
  writeFileSync(report, '');
  chmodSync(report, 0o666);
  const mounts = `-v /srv/node:/usr/local:ro -v /srv/app:/app:ro -v ${folder}:/out`;
  // A report can only be written in place where its file is a mount point.
  const log = `-v ${report}:/dev/termination-log -e LASTRITES_REPORT=/dev/termination-log`;
  const env = `-e MODE=${mode} -e EVENTS=${events} -e OUT=/out`;
  const id = sh(`docker run -d --network none ${flags} ${mounts} ${log} ${env} -w /app app`);
  await until('the start', () => isReady(folder));
  sh(`docker ${stop} ${id}`);
  const code = Number(sh(`docker wait ${id}`));
  return { code, reported: findReportedCode(read(report)), ...readOutput(folder) };
}
