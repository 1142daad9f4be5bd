import type { IncomingMessage, ServerResponse } from 'node:http';
import type { Socket } from 'node:net';
import { clock } from '../runtime/clock.js';
import { describeRequest, isEventStream, replaceHeader } from './headers.js';

/** A connection that was promised keep-alive gets this long for its next request. */
const NEXT_REQUEST_MS = 500;
/**
 * How long to wait for a connection that is in use but serves no request: half a header, a refused
 * upload.
 */
export const NO_REQUEST_MS = 750;
/** How long a stream that we have ended gets to send its last bytes. */
export const STREAM_END_MS = 250;

export type Stage = 'serving' | 'announced' | 'closing';

export interface ConnectionOwner {
  readonly stage: Stage;
  /** False for a plain `net` or `tls` server, of whose protocol nothing is known. */
  readonly speaksHttp: boolean;
  /** Has `review` called in a moment. */
  reviewSoon(connection: Connection): void;
  /** The client has hung up on a route that has not ended its response. */
  abandon(response: { end(...args: never[]): unknown }): void;
}

interface Exchange {
  request: IncomingMessage;
  response: ServerResponse;
  /** The URL as it arrived, since routers rewrite `request.url`. */
  url: string | undefined;
  /** We listen for its end. */
  isWatched: boolean;
}

/**
 * One HTTP/1 connection, and how to close it without cutting a request. A listener for the end of
 * every response would cost a busy server several percent, so most are found to have ended at the
 * next request or in a `review`.
 */
export class Connection {
  readonly #socket: Socket;
  readonly #owner: ConnectionOwner;
  /** In order. More than one means that the client pipelines. */
  readonly #exchanges: Exchange[] = [];
  /** A request that was answered before its body had arrived. */
  #upload: Exchange | undefined;
  #idleSince = clock.now();
  /** The socket's `bytesRead` at `#idleSince`. */
  #read = 0;
  #isReviewDue = false;
  #hasUpgraded = false;
  /** No request after those that it has will be answered. */
  #hasLastRequest = false;
  #wasKeptForUpload = false;
  #destroyAt = Infinity;

  constructor(socket: Socket, owner: ConnectionOwner) {
    this.#socket = socket;
    this.#owner = owner;
    // A pipelined response that is still waiting for the socket gets no 'close' event of its own.
    socket.once('close', () =>
      this.#exchanges.slice().forEach((exchange) => this.#remove(exchange)),
    );
  }

  /** Whether the socket carries another protocol than HTTP. */
  get isUpgraded(): boolean {
    return this.#owner.speaksHttp
      ? this.#hasUpgraded
      : this.#socket.bytesRead + this.#socket.bytesWritten > 0;
  }

  /** Whether closing the socket now would cut something short. */
  get isBusy(): boolean {
    if (this.isUpgraded) return !this.#socket.destroyed;
    return (
      this.#isUploading() || this.#exchanges.some(({ response }) => !response.writableFinished)
    );
  }

  upgrade(): void {
    this.#hasUpgraded = true;
  }

  /** Notes the responses that have ended, and listens for the end of the others. */
  review(): void {
    this.#isReviewDue = false;
    for (const exchange of this.#exchanges.slice()) {
      if (exchange.response.closed) this.#remove(exchange);
      else if (!exchange.isWatched) exchange.response.on('close', () => this.#remove(exchange));
      exchange.isWatched = true;
    }
  }

  describeRequests(): string[] {
    this.review();
    const open = this.#isUploading() ? [this.#upload as Exchange] : this.#exchanges;
    return open.map(({ request, url }) => describeRequest(request.method, url));
  }

  /** Returns false for a request that must not be run, since its answer could not be sent. */
  add(request: IncomingMessage, response: ServerResponse): boolean {
    if (this.#owner.stage !== 'serving') {
      this.review();
      const isPipelined = this.#exchanges.length > 0;
      if (this.#socket.writableEnded || (isPipelined && this.#hasLastRequest)) return false;
      // Otherwise a client that always has a request waiting would never be told to close.
      this.#hasLastRequest = isPipelined;
    }
    while (this.#exchanges[0]?.response.closed) this.#exchanges.shift();
    const exchange: Exchange = { request, response, url: request.url, isWatched: false };
    this.#exchanges.push(exchange);
    this.#upload = undefined;
    if (this.#owner.stage !== 'serving') {
      this.#interceptHead(exchange);
      this.review();
    } else if (!this.#isReviewDue) {
      this.#isReviewDue = true;
      this.#owner.reviewSoon(this);
    }
    return true;
  }

  /** The server has stopped serving as usual. Until then no response is touched. */
  announce(): void {
    for (const exchange of this.#exchanges) this.#interceptHead(exchange);
  }

  /** Closes the connection if it is of no more use. Streams are ended at `streamsEndAt`. */
  sweep(closingSince: number, streamsEndAt: number): void {
    const now = clock.now();
    const socket = this.#socket;
    this.review();
    const [first] = this.#exchanges;
    if (now >= this.#destroyAt) {
      socket.destroy();
    } else if (first ? streamsEvents(first) : this.isUpgraded) {
      if (now < streamsEndAt || this.#destroyAt !== Infinity) return;
      this.#destroyAt = now + STREAM_END_MS;
      // The application may well write to it once more.
      first?.response.on('error', () => {}).end();
      // Under a compressor, `end()` sends the last bytes only later.
      if (!first || first.response.writableEnded) socket.end();
      else first.response.once('finish', () => socket.end());
    } else if (first || this.#isUploading()) {
      return;
    } else if (this.#upload?.request.complete) {
      this.#rest();
    } else if (socket.bytesRead === this.#read && !this.#upload) {
      if (now >= this.#idleSince + NEXT_REQUEST_MS) socket.destroySoon();
    } else if (now >= Math.max(closingSince, this.#idleSince) + NO_REQUEST_MS) {
      socket.destroy();
    }
  }

  /** Setting a header any earlier would change which arguments `writeHead` accepts. */
  #interceptHead(exchange: Exchange): void {
    const { response } = exchange;
    const { writeHead } = response as { writeHead: Function };
    if (response.headersSent) return;
    response.writeHead = (code: number, second?: unknown, third?: unknown): ServerResponse => {
      if (this.#owner.stage !== 'serving' && this.#askToClose(exchange))
        [second, third] = [second, third].map((headers) =>
          replaceHeader(headers, 'connection', () => 'close'),
        );
      return writeHead.call(response, code, second, third) as ServerResponse;
    };
  }

  /** Returns whether this response is to be the last. */
  #askToClose(exchange: Exchange): boolean {
    const { request, response } = exchange;
    if (exchange !== this.#exchanges.at(-1) || response.headersSent) return false;
    // Told to close, both Node and a client would cut an upload short. But a client whose uploads are
    // all answered early has to be told some time.
    const isUploading = hasBodyToCome(request, this.#socket.bytesRead - this.#read);
    if (isUploading && !this.#wasKeptForUpload) {
      this.#wasKeptForUpload = this.#owner.stage === 'closing';
      return false;
    }
    // Node calls `destroySoon` as soon as the response is out, which would cut the upload.
    if (isUploading) this.#socket.destroySoon = () => this.#endAfter(request);
    this.#hasLastRequest = true;
    response.shouldKeepAlive = false;
    if (response.hasHeader('connection')) response.setHeader('Connection', 'close');
    return true;
  }

  #endAfter(request: IncomingMessage): void {
    Reflect.deleteProperty(this.#socket, 'destroySoon');
    if (request.complete) this.#socket.destroySoon();
    else request.once('end', () => this.#socket.destroySoon());
  }

  #remove(exchange: Exchange): void {
    const index = this.#exchanges.indexOf(exchange);
    if (index < 0) return;
    this.#exchanges.splice(index, 1);
    // Hanging up is how an event stream ends.
    if (!exchange.response.writableEnded && !streamsEvents(exchange))
      this.#owner.abandon(exchange.response);
    this.#rest();
    if (!exchange.request.complete) this.#upload = exchange;
  }

  #rest(): void {
    this.#upload = undefined;
    this.#idleSince = clock.now();
    this.#read = this.#socket.bytesRead;
  }

  /** Whether a body is still on its way to a route that has accepted it and is reading it. */
  #isUploading(): boolean {
    if (!this.#upload) return false;
    const { request, response } = this.#upload;
    const isRead = request.listenerCount('data') + request.listenerCount('readable') > 0;
    return isRead && response.statusCode < 400 && !request.readableEnded && !request.destroyed;
  }
}

/** A route that answers at once does so before Node has parsed a body that came with the head. */
function hasBodyToCome(request: IncomingMessage, received: number): boolean {
  const { complete, headers, method, url, rawHeaders } = request;
  if (complete) return false;
  if ('transfer-encoding' in headers) return true;
  const length = Number(headers['content-length']);
  const head = `${method} ${url} HTTP/1.1\r\n${rawHeaders.join(': ')}\r\n\r\n`;
  return length > 0 && received < head.length + length;
}

/** `getHeader` does not know what `writeHead` was given. The head as it was sent is undocumented. */
function streamsEvents({ response }: Exchange): boolean {
  const sent = /\r\ncontent-type: *(.*)/i.exec(String(Reflect.get(response, '_header')))?.[1];
  return response.headersSent && isEventStream(sent ?? response.getHeader('content-type'));
}
