// A service under lastrites with one of the heavier workloads. It prints `figure <n>` for whatever
// can only be measured from inside.
import { monitorEventLoopDelay } from 'node:perf_hooks';
import { createShutdown } from '../../dist/index.js';
import { compress, nothing, wait } from './work.js';

const [name, variant, size] = process.argv.slice(2);
const work = new URL('./work.js', import.meta.url);
const shutdown = createShutdown();
const tell = (figure) => console.log(`figure ${figure}`);

const WORKLOADS = {
  gzip() {
    const lines = Array.from({ length: Number(size) }, (_, id) =>
      JSON.stringify({ id, value: Math.sin(id) }),
    );
    for (let shard = 0; shard < 4; shard++) {
      const bytes = new TextEncoder().encode(lines.join('\n'));
      if (variant === 'main') shutdown.register(compress, { data: bytes });
      else
        shutdown.register(work, {
          export: 'compress',
          data: bytes,
          transfer: () => [bytes.buffer],
        });
    }
  },

  /** From the trigger to the first moment after the hand-over at which other code can run. */
  handover() {
    const bytes = new Uint8Array(256 * 2 ** 20).fill(1);
    const transfer = variant === 'move' ? () => [bytes.buffer] : undefined;
    let start;
    shutdown.on('start', () => (start = performance.now()));
    shutdown.register(work, { export: 'nothing', data: () => bytes, transfer });
    shutdown.register(() => tell(performance.now() - start));
  },

  loop() {
    const delays = monitorEventLoopDelay({ resolution: 1 });
    if (variant === 'spin') shutdown.register(work, { export: 'spin', data: 1000 });
    else shutdown.register(wait, { data: 1000 });
    shutdown.on('start', () => delays.enable()).on('end', () => tell(delays.percentile(99) / 1e6));
  },

  awaits() {
    if (variant === 'listener') process.on('SIGTERM', async () => {});
    shutdown.register(async () => {
      const start = performance.now();
      for (let count = 0; count < 300_000; count++) await Promise.resolve();
      tell(performance.now() - start);
    });
  },

  functions() {
    for (let count = 0; count < Number(variant); count++) shutdown.register(async () => nothing());
  },

  /** The query makes each a module of its own. */
  modules() {
    for (let count = 0; count < Number(variant); count++) {
      shutdown.register(new URL(`?${count}`, work), { export: 'nothing' });
    }
  },
};

const start = performance.now();
WORKLOADS[name]();
await shutdown.ready();
if (name === 'functions' || name === 'modules') tell(performance.now() - start);
if (name === 'functions') {
  globalThis.gc();
  console.log(`heap ${process.memoryUsage().heapUsed / 2 ** 20}`);
}
setInterval(() => {}, 1e9);
console.log('ready');
