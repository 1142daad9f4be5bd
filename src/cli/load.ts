import { Agent, request } from 'node:http';
import { connect } from 'node:net';
import { clock, settleBy, sleepUntil } from '../runtime/clock.js';

export interface Requests {
  answered: number;
  lost: number;
  /** Connections that the closing port reset before they were accepted. No other field counts them. */
  unaccepted: number;
  /** How often each status was seen. `none` is a request without a whole answer. */
  statuses: Record<string, number>;
}

export interface LoadOptions {
  /** A loopback address. */
  host: string;
  port: number;
  path: string;
  clients?: number;
  /** With a body, the default method is POST. */
  body?: string | Uint8Array;
  method?: string;
  headers?: Record<string, string[]>;
  /**
   * After the signal, clients reconnect until the port refuses them. Without this, a client that
   * needs a new connection has gone to another replica.
   */
  reconnects?: boolean;
}

/** A status, or why there is none. `reset` is a connection that was reset before it got a byte. */
type Outcome = number | 'refused' | 'reset' | 'none';

const CLIENTS = 16;
/** The longest pause between two requests of one client. */
const PAUSE_MS = 4;
/**
 * The longest pause before a new connection. Each connection uses up a local port for a while, and
 * a `delay` can be long.
 */
const RECONNECT_PAUSE_MS = 50;
/**
 * How long to probe a port whose backlog is full, which neither takes a connection nor refuses it.
 */
const PROBE_MS = 2000;
/** How long the last answers get to be read, once the program has ended. */
const LAST_ANSWERS_MS = 250;

/** Keep-alive clients that ask for one path again and again, across the signal. */
export class Load {
  readonly #requests: Requests = { answered: 0, lost: 0, unaccepted: 0, statuses: {} };
  readonly #agents: Agent[];
  readonly #clients: Promise<unknown>;
  #stage: 'serving' | 'signalled' | 'over' = 'serving';

  constructor(options: LoadOptions) {
    const length = options.clients ?? CLIENTS;
    this.#agents = Array.from({ length }, () => new Agent({ keepAlive: true, maxSockets: 1 }));
    this.#clients = Promise.all(this.#agents.map((agent) => this.#keepAsking(agent, options)));
  }

  noteSignal(): void {
    this.#stage = 'signalled';
  }

  /** A request that still has no answer is lost. */
  async stop(): Promise<Requests> {
    this.#stage = 'over';
    await settleBy(clock.now() + LAST_ANSWERS_MS, this.#clients);
    for (const agent of this.#agents) agent.destroy();
    await this.#clients;
    return this.#requests;
  }

  async #keepAsking(agent: Agent, options: LoadOptions): Promise<void> {
    const isConnected = (): boolean =>
      Object.values(agent.freeSockets).some((free) => free?.some(({ writable }) => writable));
    const mayReconnect = (): boolean => this.#stage !== 'serving' && options.reconnects === true;
    while (this.#stage !== 'over') {
      if (this.#stage === 'signalled' && !isConnected()) {
        if (!mayReconnect()) break;
        // The agent would reuse a socket that the server has ended, until that has closed.
        agent.destroy();
        await sleepUntil(clock.now() + Math.random() * RECONNECT_PAUSE_MS);
        if (this.#stage !== 'signalled') break;
      }
      const outcome = await ask(agent, options);
      if (mayReconnect() && outcome === 'refused') break;
      // A port refuses before it resets its backlog. If it is still open, the reset was the server's.
      if (mayReconnect() && outcome === 'reset' && (await isRefusing(options))) {
        this.#requests.unaccepted++;
        break;
      }
      this.#count(typeof outcome === 'number' ? outcome : 'none');
      await sleepUntil(clock.now() + Math.random() * PAUSE_MS);
    }
    agent.destroy();
  }

  #count(status: number | 'none'): void {
    const requests = this.#requests;
    requests[status !== 'none' && status < 500 ? 'answered' : 'lost']++;
    requests.statuses[status] = (requests.statuses[status] ?? 0) + 1;
  }
}

/** Resolves with the status, if a whole answer came. */
function ask(agent: Agent, options: LoadOptions): Promise<Outcome> {
  const { host, port, path, body, method = body === undefined ? 'GET' : 'POST' } = options;
  return new Promise((resolve) => {
    const asking = request({ host, port, path, agent, method }, (response) => {
      response
        .on('error', () => resolve('none'))
        .on('end', () => resolve(response.statusCode ?? 'none'))
        .resume();
    });
    // Node gives the body of a GET or a DELETE no length by itself.
    if (body !== undefined) asking.setHeader('content-length', Buffer.byteLength(body));
    for (const [name, values] of Object.entries(options.headers ?? {}))
      asking.setHeader(name, values);
    asking
      .on('error', (error) => resolve(classifyError(error, asking.socket?.bytesRead)))
      .end(body);
  });
}

function classifyError({ code, syscall }: NodeJS.ErrnoException, bytesRead = 0): Outcome {
  if (code === 'ECONNREFUSED') return 'refused';
  // Node's "socket hang up" is an ECONNRESET too, with no `syscall`. It means an orderly close, which
  // only a server that has accepted the connection can make.
  const isReset = syscall !== undefined && (code === 'ECONNRESET' || code === 'EPIPE');
  return isReset && bytesRead === 0 ? 'reset' : 'none';
}

function isRefusing({ host, port }: LoadOptions): Promise<boolean> {
  return new Promise((resolve) => {
    const socket = connect({ host, port, timeout: PROBE_MS });
    socket
      .on('connect', () => socket.destroy())
      .on('timeout', () => socket.destroy())
      .on('error', (error) => resolve(classifyError(error) === 'refused'))
      .on('close', () => resolve(false));
  });
}
