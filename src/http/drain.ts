import type { Server as HttpServer } from 'node:http';
import type { Http2SecureServer, Http2Server } from 'node:http2';
import { Server } from 'node:net';
import { setTimeout as sleep } from 'node:timers/promises';
import { aDelay, checkOptions, checkValue } from '../plan/check.js';
import type { HandlerContext } from '../plan/types.js';
import { trafficOf } from './traffic.js';

export interface DrainOptions {
  /** Keep serving for this many ms first, while load balancers catch up. Default 0. */
  delay?: number | undefined;
}

/**
 * A function handler that closes an http, https or http2 server and waits for its requests in
 * flight. At its timeout it destroys every connection that is left. Call it before the server takes
 * traffic: Node has no list of upgraded sockets and HTTP/2 sessions, so it keeps its own.
 */
export function drain(
  server: HttpServer | Http2Server | Http2SecureServer,
  options: DrainOptions = {},
): (context?: Partial<Pick<HandlerContext, 'signal'>>) => Promise<void> {
  checkValue('server', server, {
    accepts: (value) => value instanceof Server,
    expected: 'an http, https or http2 server: `app.listen()` in express, `app.server` in fastify',
  });
  checkOptions(options, { delay: aDelay }, 'drain()');
  const { delay = 0 } = options;
  const traffic = trafficOf(server);

  return async function drain({ signal } = {}) {
    const destroy = (): void => traffic.destroy();
    signal?.addEventListener('abort', destroy);
    try {
      if (delay > 0) await sleep(delay, undefined, { signal });
      await traffic.close();
    } finally {
      signal?.removeEventListener('abort', destroy);
    }
  };
}
