// npm run bench:restarts [-- --restarts 20]
// Two collectors behind nginx, all on loopback, restarted in turn under steady traffic. It exits 0
// only if no request failed and every acknowledged event is in the output. It needs `nginx`.
import { mkdirSync, mkdtempSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { createServer, type AddressInfo } from 'node:net';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { fileURLToPath } from 'node:url';
import { parseArgs } from 'node:util';
import { audit } from '../examples/collector/read-back.js';
import { killRunning, Program } from '../src/cli/launch.js';

const CLIENTS = 8;
const TIME_LIMIT = 300_000;
const SERVER = fileURLToPath(new URL('../examples/collector/server.js', import.meta.url));
const { values } = parseArgs({ options: { restarts: { type: 'string', default: '20' } } });

const folder = mkdtempSync(join(tmpdir(), 'lastrites-restarts-'));
const output = join(folder, 'out');
mkdirSync(output);
process.on('exit', () => {
  killRunning();
  rmSync(folder, { recursive: true });
});
process.on('SIGINT', () => process.exit(130)).on('SIGTERM', () => process.exit(143));
setTimeout(() => process.exit(124), TIME_LIMIT).unref();

const [front = 0, ...ports] = await findFreePorts(3);
const collectors = await Promise.all(ports.map(startCollector));
await startNginx();

const acknowledged: string[] = [];
const exits: string[] = [];
let requests = 0;
let failures = 0;
let isSending = true;
const clients = Array.from({ length: CLIENTS }, sendSteadily);
for (let restart = 0; restart < Number(values.restarts); restart++) {
  await sleep(300);
  const turn = restart % 2;
  await stop(collectors[turn] as Program);
  collectors[turn] = await startCollector(ports[turn] as number);
}
isSending = false;
await Promise.all(clients);
await Promise.all(collectors.map(stop));

const { written, lost } = audit(acknowledged, output);
const unclean = exits.filter((exit) => exit !== '0').length;
const passedOn = readFileSync(join(folder, 'error.log'), 'utf8').match(/\[error\]/g)?.length ?? 0;
console.log(`${values.restarts} restarts, ${unclean} with an exit code other than 0`);
console.log(
  `${requests} requests, ${failures} failed, ${passedOn} passed by nginx to the other collector`,
);
console.log(`${acknowledged.length} events acknowledged, ${written} written, ${lost} lost`);
process.exit(
  failures + lost + unclean === 0 && written === acknowledged.length && written > 0 ? 0 : 1,
);

async function sendSteadily(): Promise<void> {
  while (isSending) {
    const request = requests++;
    const events = Array.from({ length: 10 }, (_, index) => `${request}.${index}`);
    const response = await fetch(`http://127.0.0.1:${front}/events`, {
      method: 'POST',
      body: events.join('\n'),
    }).catch(() => {});
    await response?.arrayBuffer();
    if (response?.ok) acknowledged.push(...events);
    else failures++;
    await sleep(2);
  }
}

function startCollector(port: number): Promise<Program> {
  return start(['env', `PORT=${port}`, `OUT_DIR=${output}`, process.execPath, SERVER], 'listening');
}

async function start(command: string[], ready: string): Promise<Program> {
  const program = new Program(command, false);
  if (await Promise.race([program.awaitText(ready), program.exited])) {
    throw new Error(`${command.join(' ')} did not start:\n${program.output}`);
  }
  return program;
}

async function stop(collector: Program): Promise<void> {
  collector.signal('SIGTERM');
  exits.push((await collector.exited).exit);
  collector.kill();
}

// A request can cross the closing of an idle connection. The collector has not read it then, so
// nginx may pass it on although it is a POST. The count of written events would show a double.
async function startNginx(): Promise<void> {
  const scratch = ['client_body', 'proxy', 'fastcgi', 'uwsgi', 'scgi'].map(
    (name) => `${name}_temp_path ${name};`,
  );
  const config = `
    daemon off;
    pid nginx.pid;
    error_log stderr notice;
    error_log error.log error;
    events {}
    http {
      access_log off;
      ${scratch.join(' ')}
      upstream collectors {
        ${ports.map((port) => `server 127.0.0.1:${port} max_fails=0;`).join(' ')}
        keepalive 16;
      }
      server {
        listen 127.0.0.1:${front};
        location / {
          proxy_pass http://collectors;
          proxy_http_version 1.1;
          proxy_set_header Connection "";
          proxy_next_upstream error non_idempotent;
        }
      }
    }`;
  writeFileSync(join(folder, 'nginx.conf'), config);
  process.env.PATH += ':/usr/sbin';
  await start(['nginx', '-p', folder, '-c', 'nginx.conf', '-e', 'stderr'], 'start worker process');
}

/** All are held at once, so that they differ. */
async function findFreePorts(count: number): Promise<number[]> {
  const servers = Array.from({ length: count }, () => createServer());
  await Promise.all(
    servers.map((server) => new Promise<void>((resolve) => server.listen(0, '127.0.0.1', resolve))),
  );
  const found = servers.map((server) => (server.address() as AddressInfo).port);
  await Promise.all(servers.map((server) => new Promise((resolve) => server.close(resolve))));
  return found;
}
