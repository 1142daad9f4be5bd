import type {
  Http2ServerRequest,
  Http2ServerResponse,
  IncomingHttpHeaders,
  ServerHttp2Session,
  ServerHttp2Stream,
} from 'node:http2';
import type { Server, Socket } from 'node:net';
import type { ConnectionOwner } from './connection.js';
import { describeRequest, findHeader, isEventStream } from './headers.js';
import { listenBeside } from './listen-beside.js';

/** A server's HTTP/2 sessions, and their open streams. */
export class Sessions {
  readonly #sessions = new Set<ServerHttp2Session>();
  readonly #streams = new Map<ServerHttp2Stream, { headers: IncomingHttpHeaders; peer: string }>();
  readonly #responses = new WeakMap<ServerHttp2Stream, Http2ServerResponse>();
  readonly #owner: ConnectionOwner;

  constructor(owner: ConnectionOwner) {
    this.#owner = owner;
  }

  get isBusy(): boolean {
    return this.#streams.size > 0;
  }

  /** One for each open stream. */
  listBusyPeers(): string[] {
    return [...this.#streams.values()].map(({ peer }) => peer);
  }

  watch(server: Server): void {
    if ('updateSettings' in server) listenBeside(server, 'request', this.#watchRoute);
    server.on('session', (session: ServerHttp2Session) => {
      keepWhileOpen(this.#sessions, session);
      const peer = identifyPeer(session.socket);
      session.prependListener('stream', (stream, headers) => {
        this.#streams.set(stream, { headers, peer });
        stream.once('close', () => this.#streams.delete(stream));
      });
      // A session that opens late is closed only after the request that it was opened for.
      if (this.#owner.stage === 'closing') session.once('stream', () => session.close());
    });
  }

  describeRequests(): string[] {
    return [...this.#streams.values()].map(({ headers }) =>
      describeRequest(headers[':method'], headers[':path']),
    );
  }

  /** Sends GOAWAY. */
  close(): void {
    for (const session of this.#sessions) session.close();
  }

  /** Ends the event streams and tunnels, or with `isOverdue`, resets them. */
  endStreams(isOverdue: boolean): void {
    for (const [stream, { headers }] of this.#streams) {
      if (
        headers[':method'] !== 'CONNECT' &&
        !isEventStream(findHeader(stream.sentHeaders, 'content-type'))
      )
        continue;
      if (isOverdue) stream.destroy();
      else if (!stream.writableEnded) this.#end(stream);
    }
  }

  destroy(): void {
    for (const session of this.#sessions) session.destroy();
  }

  /** Through the response, if there is one: a compressor has wrapped its `end()`. */
  #end(stream: ServerHttp2Stream): void {
    stream.on('error', () => {});
    (this.#responses.get(stream) ?? stream).end();
  }

  readonly #watchRoute = (request: Http2ServerRequest, response: Http2ServerResponse): void => {
    if (request.stream) this.#responses.set(request.stream, response);
    request.stream?.once('aborted', () => {
      if (!isEventStream(response.getHeader('content-type'))) this.#owner.abandon(response);
    });
  };
}

export function keepWhileOpen<Open extends NodeJS.EventEmitter>(set: Set<Open>, open: Open): void {
  set.add(open);
  open.once('close', () => set.delete(open));
}

/** Node does not say which socket carries which session, so the peer's address has to. */
export function identifyPeer(socket: Socket | undefined): string {
  return `${socket?.remoteAddress} ${socket?.remotePort}`;
}
