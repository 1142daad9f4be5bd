// The main file of a child under `isolate: 'process'`.
import type { ChildMessage, HostRequest, Reply } from '../../src/executors/protocol.js';
import { crashWith } from '../../src/executors/runner.js';
import { fs, workerThreads } from '../../src/runtime/builtins.js';
import { clock } from '../../src/runtime/clock.js';
import { describeError } from '../../src/runtime/error-info.js';
import { findWorker } from '../../src/runtime/files.js';
import { markAsHost } from '../../src/runtime/host-mark.js';
import { getHelperOptions } from '../../src/runtime/inspector.js';
import type { Fd } from '../../src/runtime/output.js';
import { redirectOutput, serve } from './serve.js';

const pause = new Int32Array(new SharedArrayBuffer(4));

markAsHost();
redirectOutput(writeWhole);
// systemd signals every process of a service at once. It is for the parent to end this one.
for (const signal of ['SIGINT', 'SIGTERM', 'SIGHUP', 'SIGQUIT', 'SIGUSR2'])
  process.on(signal, () => {});

let isServing = false;
process.on('uncaughtException', (error) => {
  if (!isServing) throw error;
  answer(crashWith(describeError(error)));
});
process.on('message', (request: HostRequest) => {
  isServing = true;
  void serve(request).then(answer);
});
// No handler code runs until the guard is up.
new workerThreads.Worker(findWorker('process-guard'), getHelperOptions()).once('message', () =>
  answer({ status: 'ok', endedAt: clock.now() }),
);

function answer(reply: Reply): void {
  isServing = false;
  process.send?.({ lastrites: reply } satisfies ChildMessage, undefined, undefined, () => {});
}

function writeWhole(fd: Fd, chunk: string | Uint8Array): void {
  const bytes = Buffer.from(chunk);
  for (let offset = 0; offset < bytes.length;) {
    try {
      offset += fs.writeSync(fd, bytes, offset);
    } catch (error) {
      // Anything but a full pipe means that the parent is gone, and the guard is about to act.
      if ((error as NodeJS.ErrnoException).code !== 'EAGAIN') return;
      Atomics.wait(pause, 0, 0, 1);
    }
  }
}
