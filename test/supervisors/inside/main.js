// This folder runs inside the guest, as root. It prints one line of JSON for each case.
import * as docker from './docker.js';
import * as kubernetes from './kubernetes.js';
import { read } from './shell.js';
import * as systemd from './systemd.js';

const cases = JSON.parse(read('/srv/cases.json'));

for (const [supervisor, { setUp, runCase }] of Object.entries({ systemd, docker, kubernetes })) {
  const own = cases.filter(({ under }) => under === supervisor);
  if (own.length > 0) await setUp?.();
  for (const { name, given } of own) {
    const result = await runCase(given).catch((error) => ({ error: error.stack }));
    console.log(JSON.stringify({ name, ...result }));
  }
}
