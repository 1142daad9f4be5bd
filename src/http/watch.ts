// Hearing of a server's connections and requests without changing how it treats them.
import type { IncomingMessage, ServerResponse } from 'node:http';
import type { AddressInfo, Server, Socket } from 'node:net';
import { Traffic } from './traffic.js';

interface RequestStart {
  server: Server;
  socket: Socket;
  request: IncomingMessage;
  response: ServerResponse;
}

const traffics = new WeakMap<Server, Traffic>();
/** The watched servers, by their first listener for `request`. */
const byApplication = new WeakMap<Function, Server>();
let isSubscribed = false;

export function watchServer(server: Server): Traffic {
  if (!isSubscribed) subscribe();
  let traffic = traffics.get(server);
  if (traffic) return traffic;
  traffics.set(server, (traffic = new Traffic(server)));
  const [application] = server.listeners('request');
  if (application) byApplication.set(application, server);
  return traffic;
}

function subscribe(): void {
  const channels = process.getBuiltinModule('node:diagnostics_channel');
  isSubscribed = true;
  // A 'request' listener would miss `checkContinue`, and switch an http2 server to its other API.
  channels.subscribe('http.server.request.start', (message) => {
    const { server, socket, request, response } = message as RequestStart;
    traffics.get(server)?.addRequest(server, socket, request, response);
  });
  channels.subscribe('net.server.socket', (message) => {
    const { socket } = message as { socket: Socket & { server?: Server } };
    if (socket.server && !traffics.has(socket.server)) adoptTwin(socket.server, socket);
  });
}

/** Where localhost has two addresses, Fastify binds a second server for the same routes and port. */
function adoptTwin(server: Server, socket: Socket): void {
  const [application] = server.listeners('request');
  const first = application && byApplication.get(application);
  const traffic = first && traffics.get(first);
  if (!traffic || traffic.port !== (server.address() as AddressInfo | null)?.port) return;
  traffics.set(server, traffic);
  traffic.addServer(server, socket);
}
