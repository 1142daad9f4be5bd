// Sockets, requests and servers. The other end is always peer.js.
import { ON_MAIN, UNAWAITED } from '../cells.js';

export default {
  'socket: one is ended with its last lines': {
    async setUp({ net, peer, once, text }) {
      const socket = net.connect(peer).resume();
      await once(socket, 'connect');
      return { cleanUp: () => socket.end(text(20_000)), done: () => once(socket, 'close') };
    },
  },
  'socket: one is written and left open': {
    async setUp({ net, peer, once, text }) {
      const socket = net.connect(peer);
      await once(socket, 'connect');
      return { cleanUp: () => socket.write(text(10)) };
    },
  },
  'socket: one is destroyed': {
    async setUp({ net, peer, once, text }) {
      const socket = net.connect(peer);
      await new Promise((resolve) => socket.write(text(1), resolve));
      return { cleanUp: () => socket.destroy(), done: () => once(socket, 'close') };
    },
  },
  'socket: one is opened to say goodbye': {
    places: UNAWAITED,
    setUp: ({ net, peer, text }) => ({ cleanUp: () => net.connect(peer).resume().end(text(10)) }),
  },
  'socket: a connect fails': {
    places: UNAWAITED,
    setUp: ({ net, mark }) => ({
      cleanUp: () => net.connect('missing.sock').on('error', (error) => mark(error.code)),
    }),
  },
  'socket: a UDP socket sends and is closed': {
    async setUp({ load, once, mark }) {
      const socket = (await load('node:dgram')).createSocket('udp4');
      await once(socket.bind(0, '127.0.0.1'), 'listening');
      const close = () => socket.close(() => mark('closed'));
      return {
        cleanUp: () => socket.send('stops:1|c', socket.address().port, '127.0.0.1', close),
        done: () => once(socket, 'close'),
      };
    },
  },
  'request: fetch posts a batch': {
    peer: 'http',
    setUp: ({ peerUrl, text, mark }) => ({
      async cleanUp() {
        const response = await fetch(peerUrl, { method: 'POST', body: text(100) });
        mark(await response.text());
      },
    }),
  },
  'request: http.request posts a batch': {
    places: UNAWAITED,
    peer: 'http',
    setUp: ({ http, peerUrl, text, mark }) => ({
      cleanUp: () =>
        http
          .request(peerUrl, { method: 'POST' }, (response) => mark(response.resume().statusCode))
          .end(text(100)),
    }),
  },
  'request: an upload in progress is ended': {
    peer: 'http',
    async setUp({ http, peerUrl, once, text }) {
      const upload = http.request(peerUrl, { method: 'POST' }, (response) => response.resume());
      await new Promise((resolve) => upload.write(text(10, 'first'), resolve));
      return { cleanUp: () => upload.end(text(10, 'last')), done: () => once(upload, 'close') };
    },
  },
  'request: a keep-alive agent is destroyed': {
    peer: 'http',
    async setUp({ http, peerUrl, once, finished, text }) {
      const agent = new http.Agent({ keepAlive: true });
      const request = http.request(peerUrl, { method: 'POST', agent }).end(text(1));
      const [response] = await once(request, 'response');
      await finished(response.resume());
      return { cleanUp: () => agent.destroy() };
    },
  },
  'server: an idle one is closed': {
    places: ON_MAIN,
    async setUp({ http, once, mark }) {
      const server = http.createServer().listen(0, '127.0.0.1');
      await once(server, 'listening');
      return {
        cleanUp: () => server.close(() => mark('closed')),
        done: () => once(server, 'close'),
      };
    },
  },
  'server: one is closed with a request in flight': {
    places: ON_MAIN,
    async setUp({ http, visit, once, text }) {
      const server = http.createServer();
      const [, response] = await visit(server);
      response.setHeader('Connection', 'close');
      return {
        cleanUp() {
          setTimeout(() => response.end(text(10)), 200);
          server.close();
        },
        done: () => once(server, 'close'),
      };
    },
  },
  'server: one is drained with a request in flight': {
    places: ['promise', 'listener'],
    async setUp({ http, drain, visit, shutdown, text }) {
      const server = http.createServer();
      const handler = drain(server);
      const [, response] = await visit(server);
      shutdown.register(handler);
      return { cleanUp: () => void setTimeout(() => response.end(text(10)), 200) };
    },
  },
  'server: all of its connections are closed': {
    places: ON_MAIN,
    async setUp({ http, visit, once, text }) {
      const server = http.createServer((_, response) => response.write(text(1)));
      await visit(server);
      return {
        cleanUp: () => server.close().closeAllConnections(),
        done: () => once(server, 'close'),
      };
    },
  },
  'server: an event stream is ended': {
    places: ON_MAIN,
    async setUp({ http, visit, finished, text }) {
      const [, response] = await visit(http.createServer());
      response.writeHead(200, { 'Content-Type': 'text/event-stream' }).flushHeaders();
      return { cleanUp: () => response.end(text(10)), done: () => finished(response) };
    },
  },
  'server: a TCP server says goodbye to its client': {
    places: ON_MAIN,
    async setUp({ net, visit, once, text }) {
      const server = net.createServer();
      const [socket] = await visit(server, 'connection');
      return {
        cleanUp() {
          socket.resume().end(text(10));
          server.close();
        },
        done: () => once(server, 'close'),
      };
    },
  },
  'server: one on a Unix socket is closed': {
    places: ON_MAIN,
    async setUp({ net, once }) {
      const server = net.createServer().listen('app.sock');
      await once(server, 'listening');
      return { cleanUp: () => server.close(), done: () => once(server, 'close') };
    },
    readBack: ({ exists }) => ({ removed: !exists('app.sock') }),
  },
};
