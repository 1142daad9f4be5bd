import type { Server as HttpServer } from 'node:http';
import type { Http2SecureServer, Http2Server } from 'node:http2';
import type { Server } from 'node:net';
import {
  aDelay,
  aFunction,
  checkOptions,
  checkValue,
  warnOfSeconds,
  type Rule,
} from '../plan/check.js';
import { DELAY, IS_IDLE, type HandlerContext } from '../plan/types.js';
import { clock } from '../runtime/clock.js';
import { tryCall } from '../runtime/errors.js';
import { watchServer } from './watch.js';

export interface DrainOptions {
  /** Keep serving for this many ms first, while load balancers catch up. Default 0. */
  delay?: number | undefined;
  /** Called after `delay`, as the server stops accepting, and awaited: the place for `io.close()`. */
  onClose?: (() => unknown) | undefined;
  /** From then on, event streams and upgraded sockets get this many ms to end, and are then closed. */
  streamTimeout?: number | undefined;
}

const aServer: Rule = {
  accepts: (value) =>
    typeof value === 'object' &&
    ['listen', 'close', 'address', 'prependListener'].every(
      (name) => typeof (value as Record<string, unknown> | null)?.[name] === 'function',
    ),
  expected: 'an http, https or http2 server: `app.listen()` in express, `app.server` in fastify',
};

/**
 * A function handler that closes an http, https or http2 server and waits for its requests in
 * flight. At its timeout it destroys every connection that is left. Call it before the server takes
 * traffic: Node has no list of upgraded sockets and HTTP/2 sessions, so it keeps its own.
 */
export function drain(
  server: HttpServer | Http2Server | Http2SecureServer | Server,
  options: DrainOptions = {},
): (context?: Partial<Pick<HandlerContext, 'signal' | 'timeLeft'>>) => Promise<void> {
  checkValue('server', server, aServer);
  checkOptions(options, { delay: aDelay, onClose: aFunction, streamTimeout: aDelay }, 'drain()');
  const { delay = 0, onClose, streamTimeout = Infinity } = options;
  warnOfSeconds('drain()', 'delay', delay);
  const traffic = watchServer(server);

  let hasClosed = !onClose;
  const run: ReturnType<typeof drain> = async ({ signal, timeLeft } = {}) => {
    let waitingFor: string[] = [];
    hasClosed = !onClose;
    let endDelay: (() => void) | undefined;
    const destroy = (): void => {
      const open = [...traffic.describe(), ...waitingFor];
      if (open.length > 0)
        tryCall(() => (signal!.reason.detail = `still open: ${open.join(', ')}`));
      traffic.destroy();
      endDelay?.();
    };
    signal?.addEventListener('abort', destroy);
    try {
      if (delay > 0 && traffic.hasServed) {
        traffic.announce();
        waitingFor = [`its \`delay\` of ${delay} ms`];
        await new Promise<void>((resolve) => {
          const cancel = clock.at(clock.now() + delay, resolve);
          endDelay = () => resolve(cancel());
        });
        waitingFor = [];
        signal?.throwIfAborted();
      }
      await traffic.stopAccepting();
      const drained = traffic.drain(
        clock.now() + streamTimeout,
        clock.now() + (timeLeft?.() ?? Infinity),
      );
      try {
        waitingFor = ['`onClose`'];
        await onClose?.();
        hasClosed = true;
      } finally {
        // The requests in flight are waited for even if `onClose` has failed.
        waitingFor = [];
        await drained;
      }
    } finally {
      signal?.removeEventListener('abort', destroy);
    }
  };
  // An application's own `server.close(() => process.exit())` comes a moment before we are done.
  const handler: typeof run = (context) =>
    Object.assign(run(context), { [IS_IDLE]: () => hasClosed && traffic.isIdle });
  // Set explicitly, because a minifier renames functions.
  return Object.defineProperties(handler, { name: { value: 'drain' }, [DELAY]: { value: delay } });
}
