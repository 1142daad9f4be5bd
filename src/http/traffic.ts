// What an http, https or http2 server has open, and how to close it without cutting a request.
import { subscribe } from 'node:diagnostics_channel';
import type { Server as HttpServer, ServerResponse } from 'node:http';
import type { ServerHttp2Session } from 'node:http2';
import { Server, type Socket } from 'node:net';
import type { TLSSocket } from 'node:tls';

/** A connection that has sent nothing yet gets this long, since its request may be on the way. */
const FIRST_BYTE_PATIENCE = 100;

const traffics = new WeakMap<Server, Traffic>();
let isSubscribed = false;

export function trafficOf(server: Server): Traffic {
  // A 'request' listener would miss `checkContinue`, and switch an http2 server to its other API.
  if (!isSubscribed) {
    subscribe('http.server.request.start', (message) => {
      const { server, socket, response } = message as {
        server: Server;
        socket: Socket;
        response: ServerResponse;
      };
      traffics.get(server)?.addResponse(socket, response);
    });
  }
  isSubscribed = true;
  const traffic = traffics.get(server) ?? new Traffic(server);
  traffics.set(server, traffic);
  return traffic;
}

interface Connection {
  /** In order. More than one means that the client pipelines. */
  responses: ServerResponse[];
  /** `bytesRead` as its last response ended. If that has grown, it is in use again, or upgraded. */
  idleAt: number;
}

class Traffic {
  readonly #server: Server &
    Partial<Pick<HttpServer, 'closeIdleConnections' | 'closeAllConnections'>>;
  readonly #connections = new Map<Socket, Connection>();
  /** The sockets under TLS, which may not have finished their handshake. */
  readonly #carriers = new Set<Socket>();
  readonly #sessions = new Set<ServerHttp2Session>();
  #closed: Promise<void> | undefined;

  constructor(server: Server) {
    this.#server = server;
    if ('setSecureContext' in server) {
      server.prependListener('connection', (socket: Socket) =>
        keepWhileOpen(this.#carriers, socket),
      );
      server.prependListener('secureConnection', (socket: TLSSocket) => {
        if (socket.alpnProtocol !== 'h2') this.#track(socket);
      });
    } else {
      server.prependListener('connection', (socket: Socket) => this.#track(socket));
    }
    server.on('session', (session: ServerHttp2Session) => {
      keepWhileOpen(this.#sessions, session);
      if (this.#closed) session.close();
    });
  }

  addResponse(socket: Socket, response: ServerResponse): void {
    const connection = this.#track(socket);
    connection.responses.push(response);
    if (this.#closed) askToClose(response);
    response.once('close', () => {
      connection.responses.splice(connection.responses.indexOf(response), 1);
      connection.idleAt = socket.bytesRead;
      // Its headers may have gone out before the drain began, and promised to keep it alive.
      if (this.#closed && connection.responses.length === 0) socket.destroySoon();
    });
  }

  close(): Promise<void> {
    return (this.#closed ??= new Promise((resolve) => {
      const timer = setTimeout(() => this.#closeIdle(true), FIRST_BYTE_PATIENCE);
      // http's own close() also destroys each connection whose response has been ended, even if
      // megabytes of it are still to be sent. An error here only says that it was closed already.
      Server.prototype.close.call(this.#server, () => {
        clearTimeout(timer);
        resolve();
      });
      for (const session of this.#sessions) session.close();
      for (const { responses } of this.#connections.values()) askToClose(responses.at(-1));
      this.#closeIdle(false);
    }));
  }

  destroy(): void {
    void this.close();
    for (const open of [...this.#sessions, ...this.#connections.keys(), ...this.#carriers])
      open.destroy();
    this.#server.closeAllConnections?.();
  }

  #closeIdle(evenUnused: boolean): void {
    let isSending = false;
    for (const [socket, { responses, idleAt }] of this.#connections) {
      isSending ||= responses.some((response) => response.writableEnded);
      const isIdle = responses.length === 0 && socket.bytesRead === idleAt;
      if (isIdle && (idleAt > 0 || evenUnused)) socket.destroySoon();
    }
    for (const socket of this.#carriers) if (evenUnused && socket.bytesRead === 0) socket.destroy();
    // For the connections that are older than our list.
    if (!isSending) this.#server.closeIdleConnections?.();
  }

  #track(socket: Socket): Connection {
    let connection = this.#connections.get(socket);
    if (!connection) {
      connection = { responses: [], idleAt: 0 };
      this.#connections.set(socket, connection);
      socket.once('close', () => this.#connections.delete(socket));
    }
    return connection;
  }
}

function askToClose(response: ServerResponse | undefined): void {
  if (response && !response.headersSent) response.setHeader('Connection', 'close');
}

function keepWhileOpen<Open extends NodeJS.EventEmitter>(set: Set<Open>, open: Open): void {
  set.add(open);
  open.once('close', () => set.delete(open));
}
