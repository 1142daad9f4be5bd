// The other end of a program's sockets, on loopback. It keeps all that it is sent.
import { once } from 'node:events';
import { createServer as createHttpServer } from 'node:http';
import { connect, createServer } from 'node:net';
import { setTimeout as sleep } from 'node:timers/promises';

/** Long enough that a program which does not wait for the answer is gone before it. */
const ANSWER_DELAY = 50;
/** What a program wrote just before it ended is still on its way. */
const CLOSE_TIMEOUT = 1000;

/** `protocol` is `'http'`, which answers each request with `{}`, or `'tcp'`, which only reads. */
export async function startPeer(protocol = 'tcp') {
  const sockets = new Set();
  const received = [];

  function keep(source) {
    const index = received.push('') - 1;
    source.on('data', (chunk) => (received[index] += chunk));
  }

  function track(socket) {
    sockets.add(socket);
    // A program that exits resets its connections.
    socket.on('error', () => {}).on('close', () => sockets.delete(socket));
  }

  function answer(request, response) {
    keep(request);
    request.on('end', () => setTimeout(() => response.end('{}'), ANSWER_DELAY));
  }

  const server = protocol === 'http' ? createHttpServer(answer) : createServer(keep);
  await once(server.on('connection', track).listen(0, '127.0.0.1'), 'listening');
  return {
    port: server.address().port,
    /** Sends one request to a server of the program, and keeps the connection open. */
    visit(port) {
      const socket = connect(port, '127.0.0.1');
      track(socket);
      keep(socket);
      socket.write('GET / HTTP/1.1\r\nHost: localhost\r\n\r\n');
    },
    /** Resolves with all that was received. */
    async close() {
      const limit = performance.now() + CLOSE_TIMEOUT;
      do await sleep(5);
      while (sockets.size > 0 && performance.now() < limit);
      for (const socket of sockets) socket.destroy();
      server.close();
      return received.join('\n');
    },
  };
}
