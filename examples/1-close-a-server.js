// Functions run on the main thread, so they can close what the application has opened.
import { createServer } from 'node:http';
import { createShutdown } from 'lastrites';
import { drain } from 'lastrites/http';

const server = createServer((request, response) => response.end('hello\n'));
const shutdown = createShutdown();

shutdown.register(drain(server), { name: 'http', phase: 1 });
shutdown.register(({ reason }) => console.log(`stopped by ${reason.signal}`), { phase: 2 });

server.listen(0, '127.0.0.1', () =>
  console.log(`ready on port ${server.address().port}; press Ctrl+C`),
);
