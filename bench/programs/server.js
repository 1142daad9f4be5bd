// An HTTP server that one library closes on SIGTERM.
import { createServer } from 'node:http';

const [library, work] = process.argv.slice(2);
const server = createServer((request, response) => {
  const answer = () =>
    response.writeHead(200, { 'content-type': 'text/plain', 'content-length': 2 }).end('ok');
  if (request.method === 'GET') answer();
  else request.resume().on('end', () => setTimeout(answer, Math.random() * Number(work)));
});

async function useDrain(options) {
  const shutdown = (await import('../../dist/index.js')).createShutdown();
  if (options) shutdown.register((await import('../../dist/http.js')).drain(server, options));
  await shutdown.ready();
}

await {
  'server.close()': () => process.on('SIGTERM', () => server.close(() => process.exit())),
  async 'http-terminator'() {
    const terminator = (await import('http-terminator')).createHttpTerminator({ server });
    process.on('SIGTERM', () => terminator.terminate().then(() => process.exit()));
  },
  terminus: async () =>
    (await import('@godaddy/terminus')).createTerminus(server, { useExit0: true }),
  drain: () => useDrain({}),
  'drain, delay: 200': () => useDrain({ delay: 200 }),
  'no drain': () => useDrain(),
}[library]();
server.listen(0, '127.0.0.1', () => console.log(`ready on ${server.address().port}`));
