// Functions run on the main thread, so they can close what the application has opened.
import { createServer } from 'node:http';
import { createShutdown } from 'lastrites';
import { drain } from 'lastrites/http';

const server = createServer((request, response) => response.end('hello\n'));
const shutdown = createShutdown();

shutdown.register(drain(server), { name: 'http', phase: 1 });
shutdown.register(
  ({ reason }) =>
    console.log(`stopped by ${reason.type === 'signal' ? reason.signal : reason.type}`),
  { phase: 2 },
);

server.listen(0, '127.0.0.1', () => {
  const address = server.address();
  const port = typeof address === 'object' && address?.port;
  console.log(`ready on port ${port}; press Ctrl+C`);
});
