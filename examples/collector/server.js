// An HTTP service that buffers events in memory and writes them out when it is told to stop.
//   PORT      where to listen on loopback; 0, the default, takes a free port
//   OUT_DIR   where the compressed files go
//   RUNAWAY   set it to add a handler that never returns
import { createServer } from 'node:http';
import { join } from 'node:path';
import { buffer } from 'node:stream/consumers';
import { createShutdown } from 'lastrites';
import { drain } from 'lastrites/http';

const { PORT = 0, OUT_DIR = '.', RUNAWAY } = process.env;
const BATCHES_PER_FILE = 20;
const NEWLINE = Buffer.from('\n');
const batches = [];

const server = createServer((request, response) => {
  if (request.url === '/ready')
    return void response.writeHead(shutdown.signal.aborted ? 503 : 200).end();
  if (request.method !== 'POST' || request.url !== '/events')
    return void response.writeHead(404).end();
  // The body is one event per line. Once it is answered, losing it would be our fault.
  buffer(request).then(
    (body) => {
      batches.push(body);
      response.writeHead(202).end();
    },
    () => response.destroy(),
  );
});

const shutdown = createShutdown({ reporter: 'text' });

shutdown.register(drain(server), { name: 'http', phase: 1, timeout: 3000 });
shutdown.register(new URL('./flush.js', import.meta.url), {
  phase: 2,
  reserve: 3000,
  *parts() {
    const prefix = join(OUT_DIR, `events-${Date.now()}-${process.pid}`);
    for (let start = 0; start < batches.length; start += BATCHES_PER_FILE) {
      const lines = batches
        .slice(start, start + BATCHES_PER_FILE)
        .flatMap((body) => [body, NEWLINE]);
      yield { prefix, bytes: Buffer.concat(lines) };
    }
  },
  transfer: ({ bytes }) => [bytes.buffer],
});
if (RUNAWAY)
  shutdown.register(new URL('./runaway.js', import.meta.url), { phase: 2, timeout: 500 });

await shutdown.ready();
server.listen(Number(PORT), '127.0.0.1', () =>
  console.log(`listening on ${server.address().port}`),
);
