// A service that acknowledges events at once, and passes them on to a sink in batches.
//   PORT    where to listen on loopback; 0 takes a free port
//   SINK    the URL that takes the batches. It must ignore an Idempotency-Key that it has seen
//   SPOOL   a folder that outlasts the process, for batches that the sink has not confirmed
import { randomUUID } from 'node:crypto';
import { mkdirSync } from 'node:fs';
import { createServer } from 'node:http';
import { buffer } from 'node:stream/consumers';
import { setTimeout as sleep } from 'node:timers/promises';
import { createShutdown, DEFAULT_TRIGGERS } from 'lastrites';
import { drain } from 'lastrites/http';
import deliver, { resendSpool } from './deliver.js';
import { log } from './log.js';

const { PORT = 8080, SINK: sink = '', SPOOL: spool = 'spool' } = process.env;
if (!URL.canParse(sink)) throw new Error('Set SINK to the URL that takes the batches.');
mkdirSync(spool, { recursive: true });

// A batch stays here, under one key, until the sink or the spool has it. So if the shutdown comes
// while it is on its way, it is sent again under that key, and is neither lost nor doubled.
const batches = new Map();
let openKey = randomUUID();

function add(lines) {
  if (!batches.has(openKey)) batches.set(openKey, []);
  batches.get(openKey).push(lines.at(-1) === 10 ? lines : Buffer.concat([lines, Buffer.of(10)]));
}

/** What `deliver` takes. Later events go into a new batch, since a sent one must never change. */
function closeBatches() {
  openKey = randomUUID();
  return { sink, spool, batches: [...batches] };
}

async function flush() {
  const data = closeBatches();
  await deliver({ data });
  for (const [key] of data.batches) batches.delete(key);
}

const server = createServer((request, response) => {
  const route = `${request.method} ${request.url}`;
  if (route === 'GET /ready')
    return void response.writeHead(shutdown.signal.aborted ? 503 : 200).end();
  if (route !== 'POST /events') return void response.writeHead(404).end();
  buffer(request).then(
    (lines) => {
      if (lines.length > 0) add(lines);
      response.writeHead(202).end();
    },
    () => response.destroy(),
  );
});

const shutdown = createShutdown({
  triggers: [...DEFAULT_TRIGGERS, 'exit'],
  reporter: (report) => log('stopped', { report }),
});
shutdown.on('start', (reason) => log('stopping', { reason }));
shutdown.on('handlerEnd', ({ name, status, duration }) =>
  log('handler ended', { name, status, duration }),
);
// The delay is the time that a load balancer has to see the 503.
shutdown.register(drain(server, { delay: 500 }), { name: 'http', phase: 1 });
// The reserve covers the wait for a slow sink, and then the spool.
shutdown.register(new URL('./deliver.js', import.meta.url), {
  phase: 2,
  reserve: 4000,
  data: closeBatches,
});

async function everySecond(job) {
  while (!shutdown.signal.aborted) {
    const second = sleep(1000);
    await job().catch((error) => log('failed, and will be tried again', { error }));
    await second;
  }
}

await shutdown.ready();
server.listen(Number(PORT), '127.0.0.1', () => log('listening', { port: server.address().port }));
void everySecond(flush);
void everySecond(() => resendSpool(sink, spool));
