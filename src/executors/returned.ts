// Two mistakes that make a function handler succeed without having done its work.
import type { Server } from 'node:net';
import type { Step } from '../plan/types.js';
import { showValue } from '../runtime/errors.js';
import { warn } from '../runtime/output.js';
import { tryToDescribe } from '../runtime/try-to-describe.js';

export function checkReturned({ name, signature }: Step, returned: unknown): void {
  // The compatible entry points print nothing that their originals do not.
  if (signature === 'context') tryToDescribe(() => warnOfMistake(name, returned));
}

function warnOfMistake(name: string, returned: unknown): void {
  if (typeof returned === 'function') {
    warn(
      'ERR_LASTRITES_RETURNED_FUNCTION',
      `The handler ${showValue(name)} returned a function, which nothing calls. Register that ` +
        'function itself: `register(drain(server))`, not `register(() => drain(server))`.',
    );
  }
  // `() => server.close()` returns the server, and so succeeds before a single request has ended.
  const server = returned as Server | undefined;
  if (typeof server?.getConnections !== 'function') return;
  server.getConnections((_, count) => {
    if (!count) return;
    warn(
      'ERR_LASTRITES_OPEN_SERVER',
      `The handler ${showValue(name)} returned a server that still has ${count} connection(s), which ` +
        "the exit will cut. Register drain(server) from 'lastrites/http' instead.",
    );
  });
}
