// Hands 300,000 values to a thread on SIGTERM. Its figure is the time until the thread has answered.
import { once } from 'node:events';
import { isMainThread, parentPort, Worker } from 'node:worker_threads';

const MAKERS = {
  Buffers: (id) => Buffer.from(`line ${id}`),
  objects: (id) => ({ id, type: 'click', user: `user-${id % 9973}`, value: Math.sin(id) }),
};

if (isMainThread) await start(...process.argv.slice(2));
else parentPort.on('message', () => parentPort.postMessage('done')).postMessage('up');

async function start(kind, way) {
  const rows = Array.from({ length: 300_000 }, (_, id) => MAKERS[kind](id));
  let startedAt;
  const tell = () => console.log(`figure ${performance.now() - startedAt}`);
  if (way === 'bare') {
    const worker = new Worker(new URL(import.meta.url));
    await once(worker, 'message');
    process.on('SIGTERM', () => {
      startedAt = performance.now();
      worker.once('message', () => process.exit(tell())).postMessage(rows);
    });
  } else {
    const shutdown = (await import('../../dist/index.js')).createShutdown();
    shutdown.register(new URL('./work.js', import.meta.url), {
      export: 'nothing',
      data: () => rows,
    });
    await shutdown
      .on('start', () => (startedAt = performance.now()))
      .on('handlerEnd', tell)
      .ready();
  }
  globalThis.gc();
  setInterval(() => {}, 1e9);
  console.log('ready');
}
