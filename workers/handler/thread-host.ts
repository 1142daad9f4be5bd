// The file that piscina runs on each handler thread.
import {
  Cell,
  type Attach,
  type HostRequest,
  type Notice,
  type Order,
  type Reply,
} from '../../src/executors/protocol.js';
import { crashWith, describeDeath } from '../../src/executors/runner.js';
import { describeError } from '../../src/runtime/error-info.js';
import { markAsHost } from '../../src/runtime/host-mark.js';
import type { Fd } from '../../src/runtime/output.js';
import { keepOpen } from './keep-open.js';
import { listExitListeners, watchForLeftovers } from './leftovers.js';
import { copyResult, copyResultsTo, saveHeldParts, serve, warmUp } from './serve.js';

/** A thread that is this many writes ahead of its owner gives it a moment to catch up. */
const BURST = 500;
const CATCH_UP_MS = 20;

let cells: Int32Array;
let hasLeftovers = false;

export default async function host(request: HostRequest | Attach): Promise<Reply> {
  if (request.type === 'attach') return attach(request);
  Atomics.store(cells, Cell.atWork, 1);
  const reply = await serve(request);
  hasLeftovers ||= reply.isSpent === true;
  Atomics.store(cells, Cell.atWork, Number(hasLeftovers));
  return reply;
}

function attach({ port, resultPort, cells: shared }: Attach): Promise<Reply> {
  cells = shared;
  markAsHost();
  const post = (notice: Notice): void => {
    port.postMessage(notice);
    // Logging in an endless loop would otherwise swamp the thread that has to terminate it.
    const count = Atomics.add(cells, Cell.backlog, 1) + 1;
    if (count % BURST === 0) Atomics.wait(cells, Cell.backlog, count, CATCH_UP_MS);
  };
  redirectOutput((fd, chunk) => post({ fd, chunk }));
  copyResultsTo((copy) => resultPort.postMessage(copy));
  // Node's own way of passing the error on drops the code of its cause.
  process.on('uncaughtExceptionMonitor', (error) => {
    if (process.listenerCount('uncaughtException') > 0) return;
    post({ crash: describeError(error) });
    copyResult(crashWith(describeError(error)));
  });
  process.on('exit', (code) => {
    Atomics.store(cells, Cell.ending, 1);
    post({ crash: describeDeath(`its thread exited with code ${code}`) });
  });
  watchForAddons(() => Atomics.store(cells, Cell.hasAddon, 1));
  port.on('message', (order: Order) =>
    order === 'stop' ? stop() : post({ finish: saveHeldParts() }),
  );
  port.unref();
  watchForLeftovers();
  return warmUp();
}

/** Ends this thread as `terminate()` would, without calling the module's `exit` listeners. */
function stop(): void {
  for (const listener of listExitListeners()) process.off('exit', listener as () => void);
  process.exit();
}

/** Every addon is loaded through `process.dlopen`. A preload may have been there before us. */
function watchForAddons(onLoad: () => void): void {
  if (Object.keys(require.cache).some((file) => file.endsWith('.node'))) return onLoad();
  const dlopen = process.dlopen.bind(process);
  process.dlopen = (...args) => {
    onLoad();
    dlopen(...args);
  };
}

/**
 * Hands all that is written to stdout and stderr to `write` at once. Left alone, the streams hold
 * output back until the event loop turns, which for a handler that is about to be killed is never.
 */
function redirectOutput(write: (fd: Fd, chunk: string | Uint8Array) => void): void {
  for (const [fd, stream] of [
    [1, process.stdout],
    [2, process.stderr],
  ] as const) {
    keepOpen(stream)._writev = undefined;
    stream._write = (chunk: string | Uint8Array, encoding, done) => {
      const isText = typeof chunk === 'string' && /^utf-?8$/i.test(encoding);
      // A small Buffer is a view of a shared one, all of which would be cloned.
      write(
        fd,
        isText
          ? chunk
          : new Uint8Array(typeof chunk === 'string' ? Buffer.from(chunk, encoding) : chunk),
      );
      done();
    };
  }
}
