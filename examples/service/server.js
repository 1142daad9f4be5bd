// A service that acknowledges events at once, and passes them on to a sink in batches.
//   PORT    where to listen on loopback; 0 takes a free port
//   SINK    the URL that takes the batches. It must ignore an Idempotency-Key that it has seen
//   SPOOL   a folder that outlasts the process, for batches that the sink has not confirmed.
//           Those that it rejects are kept in rejected/ there, for you to look at
import { randomUUID } from 'node:crypto';
import { mkdirSync } from 'node:fs';
import { createServer } from 'node:http';
import { setTimeout as sleep } from 'node:timers/promises';
import { createShutdown, DEFAULT_TRIGGERS } from 'lastrites';
import { drain } from 'lastrites/http';
import { deliverBatch, resendSpool } from './deliver.js';
import { log } from './log.js';

const MAX_BODY_BYTES = 1024 * 1024;
/** The last flush has to compress and save this much within its `reserve`. */
const MAX_HELD_BYTES = 32 * 1024 * 1024;
/** How long a client whose body is too large may go on sending. */
const LINGER_MS = 1000;

const { PORT = 8080, SINK: sink = '', SPOOL: spool = 'spool' } = process.env;
if (!URL.canParse(sink)) throw new Error('Set SINK to the URL that takes the batches.');
mkdirSync(spool, { recursive: true });

// A batch stays here, under one key, until the sink or the spool has it. So if the shutdown comes
// while it is on its way, it is sent again under that key, and is neither lost nor doubled.
const batches = new Map();
/** The keys of the batches that could be neither sent nor spooled. */
const stuckKeys = new Set();
let openKey = randomUUID();
let heldBytes = 0;

/** A 202 is a promise to keep the events, so none is given while that is in doubt. */
function canTakeEvents() {
  return heldBytes <= MAX_HELD_BYTES && stuckKeys.size === 0;
}

function add(body) {
  const lines = body.at(-1) === 10 ? body : Buffer.concat([body, Buffer.of(10)]);
  if (!batches.has(openKey)) batches.set(openKey, []);
  batches.get(openKey).push(lines);
  heldBytes += lines.length;
}

/** What `deliver` takes. Later events go into a new batch, since a sent one must never change. */
function closeBatches() {
  openKey = randomUUID();
  return { sink, spool, batches: [...batches] };
}

async function flushBatch([key, lines]) {
  try {
    await deliverBatch(sink, spool, key, lines);
    batches.delete(key);
    stuckKeys.delete(key);
    for (const { length } of lines) heldBytes -= length;
  } catch (error) {
    stuckKeys.add(key);
    log('failed, and will be tried again', { key, error });
  }
}

/** Counts the bytes as they come, since a chunked body declares no length. */
function takeEvents(request, response) {
  const chunks = [];
  let size = 0;
  request.on('data', (chunk) => {
    size += chunk.length;
    if (size <= MAX_BODY_BYTES) chunks.push(chunk);
    else if (!response.headersSent) refuseBody(request, response);
  });
  request.on('end', () => {
    if (size > MAX_BODY_BYTES) return;
    if (!canTakeEvents()) return void response.writeHead(503).end();
    if (size > 0) add(Buffer.concat(chunks));
    response.writeHead(202).end();
  });
}

/** `end()` may close the socket, and a client that is still sending would see a reset, not the 413. */
function refuseBody(request, response) {
  response.writeHead(413, { 'Content-Length': 0 }).flushHeaders();
  request.on('close', () => response.end());
  setTimeout(() => response.end(), LINGER_MS).unref();
}

const server = createServer((request, response) => {
  const route = `${request.method} ${request.url}`;
  if (route === 'POST /events') return takeEvents(request, response);
  if (route !== 'GET /ready') return void response.writeHead(404).end();
  response.writeHead(canTakeEvents() && !shutdown.signal.aborted ? 200 : 503).end();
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
void everySecond(() => Promise.all(closeBatches().batches.map(flushBatch)));
void everySecond(() => resendSpool(sink, spool));
