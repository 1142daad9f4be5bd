import { Agent, request } from 'node:http';
import { clock, settleBy, sleepUntil } from '../runtime/clock.js';

export interface Requests {
  answered: number;
  lost: number;
  /** How often each status was seen. `none` is a request without a whole answer. */
  statuses: Record<string, number>;
}

export interface LoadOptions {
  /** A loopback address. */
  host: string;
  port: number;
  path: string;
  clients?: number;
  /** With one, the default method is POST. */
  body?: string | Uint8Array;
  method?: string;
  headers?: Record<string, string[]>;
}

const CLIENTS = 16;
/** The longest pause between two requests of one client. */
const PAUSE_MS = 4;
/** For the last answers to be read, once the program has ended. */
const LAST_ANSWERS_MS = 250;

/** Keep-alive clients that ask for one path again and again, across the signal. */
export class Load {
  readonly #requests: Requests = { answered: 0, lost: 0, statuses: {} };
  readonly #agents: Agent[];
  readonly #clients: Promise<unknown>;
  #stage: 'serving' | 'signalled' | 'over' = 'serving';

  constructor(options: LoadOptions) {
    const length = options.clients ?? CLIENTS;
    this.#agents = Array.from({ length }, () => new Agent({ keepAlive: true, maxSockets: 1 }));
    this.#clients = Promise.all(this.#agents.map((agent) => this.#keepAsking(agent, options)));
  }

  /** From now on, a client that needs a new connection has gone to another replica. */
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
    while (this.#stage === 'serving' || (this.#stage === 'signalled' && isConnected())) {
      const status = (await ask(agent, options)) ?? 'none';
      const requests = this.#requests;
      requests[Number(status) < 500 ? 'answered' : 'lost']++;
      requests.statuses[status] = (requests.statuses[status] ?? 0) + 1;
      await sleepUntil(clock.now() + Math.random() * PAUSE_MS);
    }
    agent.destroy();
  }
}

/** Resolves with the status, if a whole answer came. */
function ask(agent: Agent, options: LoadOptions): Promise<number | undefined> {
  const { host, port, path, body, method = body === undefined ? 'GET' : 'POST' } = options;
  return new Promise((resolve) => {
    const asking = request({ host, port, path, agent, method }, (response) => {
      response
        .on('error', () => resolve(undefined))
        .on('end', () => resolve(response.statusCode))
        .resume();
    });
    // Node gives the body of a GET or a DELETE no length by itself.
    if (body !== undefined) asking.setHeader('content-length', Buffer.byteLength(body));
    for (const [name, values] of Object.entries(options.headers ?? {}))
      asking.setHeader(name, values);
    asking.on('error', () => resolve(undefined)).end(body);
  });
}
