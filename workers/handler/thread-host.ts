// The file that piscina runs on each handler thread.
import type { Attach, HostRequest, Notice, Reply } from '../../src/executors/protocol.js';
import { describeError } from '../../src/runtime/error-info.js';
import { markAsHost } from '../../src/runtime/host-mark.js';
import { redirectOutput, serve, warmUp } from './serve.js';

/** A thread that is this many writes ahead of its owner gives it a moment to catch up. */
const BURST = 500;
const PAUSE = 20;

export default async function host(request: HostRequest | Attach): Promise<Reply> {
  if (request.type === 'attach') return attach(request);
  const reply = await serve(request);
  if (request.type === 'run') {
    request.witness?.postMessage(reply);
    request.witness?.close();
  }
  return reply;
}

function attach({ port, backlog, ending }: Attach): Promise<Reply> {
  markAsHost();
  const post = (notice: Notice): void => {
    port.postMessage(notice);
    // Logging in an endless loop would otherwise swamp the thread that has to terminate it.
    const count = Atomics.add(backlog, 0, 1) + 1;
    if (count % BURST === 0) Atomics.wait(backlog, 0, count, PAUSE);
  };
  redirectOutput((fd, chunk) => post({ fd, chunk }));
  // Node's own way of passing the error on drops the code of its cause.
  process.on('uncaughtExceptionMonitor', (error) => {
    if (process.listenerCount('uncaughtException') === 0) post({ crash: describeError(error) });
  });
  process.on('exit', () => Atomics.store(ending, 0, 1));
  return warmUp();
}
