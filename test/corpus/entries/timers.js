// Timers, and the events of the process itself.
import { ON_MAIN, UNAWAITED } from '../cells.js';

export default {
  'timer: an interval is cleared, with a last flush': {
    setUp({ fs, text }) {
      const timer = setInterval(() => {}, 50);
      return {
        cleanUp() {
          clearInterval(timer);
          fs.appendFileSync('out', text(10));
        },
      };
    },
  },
  'timer: the flush comes after a pause': {
    setUp: ({ sleep, mark }) => ({ cleanUp: () => sleep(200).then(() => mark('saved')) }),
  },
  'timer: the flush comes in setImmediate': {
    places: UNAWAITED,
    setUp: ({ mark }) => ({ cleanUp: () => void setImmediate(() => mark('saved')) }),
  },
  'timer: a guard is set and never cleared': {
    setUp: ({ mark }) => ({
      cleanUp() {
        setTimeout(() => process.exit(1), 30_000);
        mark('saved');
      },
    }),
  },
  'timer: a guard is set and unreferenced': {
    setUp: ({ mark }) => ({
      cleanUp() {
        setTimeout(() => process.exit(1), 2000).unref();
        mark('saved');
      },
    }),
  },
  'timer: a write races a timeout': {
    setUp: ({ fs, sleep, text }) => ({
      cleanUp: () => Promise.race([fs.promises.writeFile('out', text(10)), sleep(1500)]),
    }),
  },
  'timer: an interval polls until the queue is empty': {
    places: ['promise', 'listener', 'thread', 'child'],
    setUp: ({ fs, lines }) => ({
      cleanUp: () =>
        new Promise((resolve) => {
          const queue = lines(5);
          const timer = setInterval(() => {
            if (queue.length > 0) fs.appendFileSync('out', queue.shift());
            else resolve(clearInterval(timer));
          }, 20);
        }),
    }),
  },
  'process: the cleanup calls process.exit() when it has saved': {
    places: ['no-promise', 'listener'],
    setUp: ({ fs, text }) => ({
      cleanUp: () => fs.writeFile('out', text(10), () => process.exit(0)),
    }),
  },
  'process: the cleanup sets process.exitCode': {
    places: ON_MAIN,
    setUp: ({ mark }) => ({
      cleanUp() {
        process.exitCode = 3;
        mark('saved');
      },
    }),
  },
  'process: an exit listener saves the buffer': {
    setUp({ fs, lines }) {
      const buffer = [];
      process.on('exit', () => fs.appendFileSync('out', buffer.join('')));
      return { cleanUp: () => buffer.push(...lines(10)) };
    },
  },
  'process: a beforeExit listener sends the last batch': {
    places: ON_MAIN,
    endings: ['signal'],
    setUp({ fs, keepAlive, text }) {
      process.once('beforeExit', () => fs.writeFile('out', text(10), () => {}));
      return { cleanUp: () => clearInterval(keepAlive) };
    },
  },
  'process: signal-exit has a callback': {
    async setUp({ load, mark }) {
      (await load('signal-exit')).onExit(() => mark('called back'));
      return { cleanUp: () => mark('saved') };
    },
  },
  "process: the application's own shutdown goes first": {
    places: ['promise', 'thread', 'child'],
    endings: ['signal'],
    options: { afterApp: true },
    beside({ fs, keepAlive, text }) {
      process.on('SIGTERM', () => fs.writeFile('out', text(10), () => clearInterval(keepAlive)));
    },
    setUp: ({ mark }) => ({ cleanUp: () => mark('saved') }),
  },
  'process: its own shutdown listens again for a second signal, beside signal-exit': {
    places: ['promise', 'thread', 'child'],
    endings: ['signal'],
    options: { afterApp: true, reraise: true },
    async beside({ fs, keepAlive, load, sleep, text }) {
      (await load('signal-exit')).onExit(() => {});
      process.once('SIGTERM', async () => {
        process.once('SIGTERM', () => process.exit(1));
        fs.writeFileSync('out', await sleep(300, text(10)));
        clearInterval(keepAlive);
      });
    },
    setUp: ({ fs, markTrue }) => ({ cleanUp: () => markTrue({ after: fs.existsSync('out') }) }),
  },
  'process: its own shutdown removes all listeners, beside signal-exit': {
    places: ['promise', 'thread', 'child'],
    endings: ['signal'],
    options: { afterApp: true, reraise: true },
    async beside({ fs, keepAlive, load, sleep, text }) {
      process.on('SIGTERM', async () => {
        process.removeAllListeners('SIGTERM');
        fs.writeFileSync('out', await sleep(300, text(10)));
        clearInterval(keepAlive);
      });
      (await load('signal-exit')).onExit(() => {});
    },
    setUp: ({ fs, markTrue }) => ({ cleanUp: () => markTrue({ after: fs.existsSync('out') }) }),
  },
  'process: its own shutdown runs execa, beside a lock of proper-lockfile': {
    places: ['promise', 'thread', 'child'],
    endings: ['signal'],
    options: { afterApp: true, reraise: true },
    async beside({ fs, keepAlive, load, text }) {
      const { execa } = await load('execa');
      process.once('SIGTERM', async () => {
        await execa('sleep', ['0.3']);
        fs.writeFileSync('out', text(10));
        clearInterval(keepAlive);
      });
      (await load('proper-lockfile')).default.lockSync('app.js');
    },
    setUp: ({ fs, markTrue }) => ({ cleanUp: () => markTrue({ after: fs.existsSync('out') }) }),
  },
  'process: SIGHUP under reporter: false': {
    places: ['listener'],
    endings: ['signal'],
    signal: 'SIGHUP',
    options: { reporter: false },
    setUp: ({ mark }) => ({ cleanUp: () => mark('reloaded') }),
    readBack: ({ stderr }) => ({ quiet: stderr === '' }),
  },
};
