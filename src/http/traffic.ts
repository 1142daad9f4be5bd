// All that a server has open, and the steps of closing it.
import type { IncomingMessage, Server as HttpServer, ServerResponse } from 'node:http';
import type { AddressInfo, Server, Socket } from 'node:net';
import type { TLSSocket } from 'node:tls';
import { timers } from '../runtime/builtins.js';
import { clock, nextTurn, settleBy } from '../runtime/clock.js';
import { getSharedState, PendingRuns } from '../runtime/shared-state.js';
import { SHORT_WAIT_MS } from '../timing.js';
import {
  Connection,
  NO_REQUEST_MS,
  STREAM_END_MS,
  type ConnectionOwner,
  type Stage,
} from './connection.js';
import { listenBeside } from './listen-beside.js';
import { identifyPeer, keepWhileOpen, Sessions } from './sessions.js';

/** How long a route whose client has hung up is taken to be still at work. */
const ABANDONED_ROUTE_MS = 2000;
/** The longest that we go on accepting the connections that the kernel has queued. */
const BACKLOG_MS = 250;
const SWEEP_INTERVAL_MS = 10;
/** How long after a request its connection is reviewed. Until then it is not known to be idle. */
const REVIEW_DELAY_MS = 50;
/** How long after a new connection to look for sockets that have been sent to a child. */
const PRUNE_DELAY_MS = 1000;
/** How many requests a timeout names. */
const MAX_NAMED = 5;

type AnyServer = Server &
  Partial<
    Pick<HttpServer, 'closeIdleConnections' | 'closeAllConnections' | 'maxRequestsPerSocket'>
  >;

export class Traffic implements ConnectionOwner {
  stage: Stage = 'serving';
  readonly speaksHttp: boolean;
  /** Kept, since a closed server has no address. */
  port: number | undefined;
  /** The servers that have not closed yet, each with its original `closeIdleConnections`. */
  readonly #servers = new Map<AnyServer, (() => void) | undefined>();
  readonly #connections = new Map<Socket, Connection>();
  /** The sockets under TLS or HTTP/2, which may not have finished their handshake. */
  readonly #carriers = new Set<Socket>();
  readonly #sessions = new Sessions(this);
  /** A timer for each route whose client has hung up. */
  readonly #abandoned = new Set<NodeJS.Timeout>();
  readonly #toReview: Connection[] = [];
  #accepted = 0;
  #hasListened = false;
  /** How many calls of `drain` are in progress. */
  #draining = 0;
  #isPruneDue = false;
  /** A socket has gone to a child process. Node's `close()` then waits for the child to close it. */
  #hasSentSocket = false;
  #wake: (() => void) | undefined;

  constructor(server: Server) {
    this.speaksHttp = 'setTimeout' in server;
    const noteListening = (): void => {
      this.port = (server.address() as AddressInfo | null)?.port;
      this.#hasListened = true;
    };
    if (server.listening) noteListening();
    server.on('listening', () => {
      noteListening();
      if (this.stage === 'closing') this.#listenAgain(server);
    });
    this.addServer(server);
  }

  /** Whether any client can know of the server. */
  get hasServed(): boolean {
    return this.#hasListened || this.#accepted > 0;
  }

  /** Whether every request has been answered, and no stream is open. */
  get isIdle(): boolean {
    const isBusy = [...this.#connections.values()].some((connection) => connection.isBusy);
    return !isBusy && !this.#sessions.isBusy && this.#abandoned.size === 0;
  }

  /** `first` is a connection that it has accepted already. */
  addServer(server: AnyServer, first?: Socket): void {
    const isCarried = 'setSecureContext' in server || 'updateSettings' in server;
    const accept = (socket: Socket): void => {
      this.#accepted++;
      this.#pruneSoon();
      if (isCarried) keepWhileOpen(this.#carriers, socket);
      else this.#track(socket);
    };
    server.prependListener('connection', accept);
    server.prependListener('secureConnection', (socket: TLSSocket) => {
      if (socket.alpnProtocol !== 'h2') this.#track(socket);
    });
    for (const name of ['upgrade', 'connect'])
      listenBeside(server, name, ({ socket }: IncomingMessage) => this.#track(socket).upgrade());
    this.#sessions.watch(server);
    this.#servers.set(server, server.closeIdleConnections?.bind(server));
    if (first) accept(first);
    if (this.stage === 'closing') this.#close(server);
  }

  addRequest(
    server: AnyServer,
    socket: Socket,
    request: IncomingMessage,
    response: ServerResponse,
  ): void {
    if (this.#track(socket).add(request, response) || request.httpVersion !== '1.1') return;
    // Node is about to check this limit, and keeps a request beyond it from the application.
    const limit = server.maxRequestsPerSocket;
    const restore = (): void =>
      void (server.off('dropRequest', restore).maxRequestsPerSocket = limit);
    server.on('dropRequest', restore).maxRequestsPerSocket = Number.MIN_VALUE;
    process.nextTick(restore);
  }

  reviewSoon(connection: Connection): void {
    if (this.#toReview.push(connection) > 1) return;
    timers
      .setTimeout(() => this.#toReview.splice(0).forEach((one) => one.review()), REVIEW_DELAY_MS)
      .unref();
  }

  abandon(response: { end(...args: never[]): unknown }): void {
    // The timer does not know the response, which can be collected whether it ends or not.
    const timer = startExpiring(this.#abandoned);
    const end: Function = Reflect.get(response, 'end');
    response.end = (...args): unknown => {
      timers.clearTimeout(timer);
      this.#abandoned.delete(timer);
      return Reflect.apply(end, response, args);
    };
  }

  /** From now on, answers tell clients not to come back on the same connection. */
  announce(): void {
    if (this.stage !== 'serving') return;
    this.stage = 'announced';
    for (const connection of this.#connections.values()) connection.announce();
  }

  async stopAccepting(): Promise<void> {
    // A connection that the kernel has queued would be reset, and a turn of the loop accepts just one.
    // These turns also read the requests that have arrived on connections which look idle.
    const limit = clock.now() + BACKLOG_MS;
    for (let quiet = 0; quiet < 2 && clock.now() < limit;) {
      const before = this.#accepted;
      await nextTurn();
      quiet = this.#accepted === before ? quiet + 1 : 0;
    }
    this.#stop();
  }

  /** Resolves when all is closed. Routes without a client are not waited for beyond `deadline`. */
  async drain(streamsEndAt: number, deadline: number): Promise<void> {
    this.#draining++;
    await this.#sweep(streamsEndAt, deadline).finally(() => this.#draining--);
  }

  async #sweep(streamsEndAt: number, deadline: number): Promise<void> {
    const closingSince = clock.now();
    const busyAt = new Map<string, number>();
    for (;;) {
      const now = clock.now();
      this.#prune();
      const isAtWork = this.#abandoned.size > 0 && now < deadline - SHORT_WAIT_MS;
      // A server closes a moment before its last connection says that a route was abandoned.
      const unclosed = this.#hasSentSocket ? this.#carriers.size : this.#servers.size;
      const isOpen = unclosed + this.#connections.size > 0 || this.#sessions.isBusy;
      if (!isOpen && !isAtWork) return;
      for (const connection of this.#connections.values())
        connection.sweep(closingSince, streamsEndAt);
      if (now >= streamsEndAt) this.#sessions.endStreams(now >= streamsEndAt + STREAM_END_MS);
      if (this.#carriers.size > 0) this.#sweepCarriers(closingSince, busyAt);
      // `closeIdleConnections` closes those that were accepted before `drain()` was called. It waits
      // until none of ours is left, since it would cut a response that is still being sent.
      if (this.#connections.size === 0)
        for (const closeIdle of this.#servers.values()) closeIdle?.();
      await settleBy(
        now + SWEEP_INTERVAL_MS,
        new Promise<void>((resolve) => (this.#wake = resolve)),
      );
    }
  }

  /** What is still open, such as `2 upgraded sockets` and `GET /feed`. */
  describe(): string[] {
    const connections = [...this.#connections.values()];
    const upgraded = connections.filter(({ isUpgraded }) => isUpgraded).length;
    const requests = [...connections, this.#sessions].flatMap((open) => open.describeRequests());
    const kind = this.speaksHttp ? 'upgraded socket' : 'socket';
    return [
      ...(upgraded > 0 ? [`${upgraded} ${kind}${upgraded === 1 ? '' : 's'}`] : []),
      ...requests.slice(0, MAX_NAMED),
      ...(requests.length > MAX_NAMED ? [`${requests.length - MAX_NAMED} more requests`] : []),
    ];
  }

  destroy(): void {
    this.#stop();
    this.#sessions.destroy();
    for (const socket of [...this.#connections.keys(), ...this.#carriers]) socket.destroy();
    for (const server of this.#servers.keys()) server.closeAllConnections?.();
  }

  /** Closes the sockets that carry no request: they stalled in the handshake, or ignore GOAWAY. */
  #sweepCarriers(closingSince: number, busyAt: Map<string, number>): void {
    const now = clock.now();
    const peers = new Set([...this.#carriers].map(identifyPeer));
    const busy = [...this.#connections.keys()]
      .map(identifyPeer)
      .concat(this.#sessions.listBusyPeers());
    // Where an address has been rewritten, as for the PROXY protocol, any carrier may be the busy one.
    for (const peer of busy.every((one) => peers.has(one)) ? busy : peers) busyAt.set(peer, now);
    for (const socket of this.#carriers)
      if (now >= (busyAt.get(identifyPeer(socket)) ?? closingSince) + NO_REQUEST_MS)
        socket.destroy();
  }

  /** A server that listens during the shutdown is closed again. After a mere drain it serves anew. */
  #listenAgain(server: AnyServer): void {
    Reflect.deleteProperty(server, 'closeIdleConnections');
    this.#servers.set(server, server.closeIdleConnections?.bind(server));
    const isEnding = new PendingRuns(getSharedState().cells).count > 0;
    // In the next turn, so that the application's own listeners still find an address.
    if (isEnding || this.#draining > 0) clock.onNextTurn(() => this.#close(server));
    else this.stage = 'serving';
  }

  #pruneSoon(): void {
    if (this.#isPruneDue) return;
    this.#isPruneDue = true;
    timers.setTimeout(() => this.#prune(), PRUNE_DELAY_MS).unref();
  }

  /** A socket that is sent to a child loses its handle, and never emits 'close'. */
  #prune(): void {
    this.#isPruneDue = false;
    for (const open of [this.#connections, this.#carriers]) {
      for (const socket of open.keys()) {
        if (!socket.pending || socket.destroyed) continue;
        open.delete(socket);
        this.#hasSentSocket = true;
      }
    }
  }

  #stop(): void {
    if (this.stage === 'closing') return;
    this.announce();
    this.stage = 'closing';
    for (const server of this.#servers.keys()) this.#close(server);
    this.#sessions.close();
  }

  #close(server: AnyServer): void {
    // http's close(), which `onClose` may call too, starts by calling this method (Node 20 to 26).
    // It destroys connections that were promised keep-alive, or have megabytes still to send.
    server.closeIdleConnections &&= () => {};
    // An error here only says that it was closed already.
    server.close(() => {
      Reflect.deleteProperty(server, 'closeIdleConnections');
      if (!server.listening) this.#servers.delete(server);
      this.#wake?.();
    });
  }

  #track(socket: Socket): Connection {
    let connection = this.#connections.get(socket);
    if (!connection) {
      this.#connections.set(socket, (connection = new Connection(socket, this)));
      socket.once('close', () => {
        this.#connections.delete(socket);
        if (this.#connections.size === 0) this.#wake?.();
      });
    }
    return connection;
  }
}

function startExpiring(running: Set<NodeJS.Timeout>): NodeJS.Timeout {
  const timer = timers.setTimeout(() => running.delete(timer), ABANDONED_ROUTE_MS).unref();
  running.add(timer);
  return timer;
}
