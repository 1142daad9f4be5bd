// Subprocesses and workers. Each ends by itself within 20 s, should nothing else end it.
import { ON_MAIN } from '../cells.js';

export default {
  'child: one that saves on SIGTERM is killed': {
    async setUp({ startSaver, once }) {
      const { child } = await startSaver();
      return { cleanUp: () => child.kill(), done: () => once(child, 'exit') };
    },
  },
  'child: one of execa is killed': {
    async setUp({ load, startSaver }) {
      const { execa } = await load('execa');
      const { child } = await startSaver((...args) => execa(...args, { reject: false }));
      return { cleanUp: () => child.kill(), done: () => child };
    },
  },
  'child: a pipeline of exec() is killed': {
    async setUp({ cp, once, mark }) {
      const child = cp.exec('(echo; sleep 20) | cat');
      await once(child.stdout, 'data');
      return { cleanUp: () => mark(`kill gave ${child.kill()}`), done: () => once(child, 'exit') };
    },
  },
  'child: one of execFile() is aborted': {
    setUp({ cp, mark }) {
      const controller = new AbortController();
      cp.execFile('sleep', ['20'], { signal: controller.signal }, (error) => mark(error.name));
      return { cleanUp: () => controller.abort() };
    },
  },
  'child: one is killed with SIGKILL': {
    setUp({ cp, once, mark }) {
      const child = cp.spawn('sleep', ['20']).on('close', () => mark('closed'));
      return { cleanUp: () => child.kill('SIGKILL'), done: () => once(child, 'close') };
    },
  },
  'child: one that has exited is killed': {
    async setUp({ cp, once, mark }) {
      const child = cp.spawn('true');
      await once(child, 'close');
      return { cleanUp: () => mark(`kill gave ${child.kill()}`) };
    },
  },
  'child: one that ignores SIGTERM is killed': {
    async setUp({ cp, once, mark }) {
      const child = cp.spawn('sh', ['-c', 'trap "" TERM; echo; exec sleep 20']);
      await once(child.stdout, 'data');
      return { cleanUp: () => mark(`kill gave ${child.kill()}`) };
    },
  },
  'child: the stdin of gzip is ended': {
    setUp({ cp, once, text }) {
      const child = cp.spawn('sh', ['-c', 'gzip > out.gz']);
      return { cleanUp: () => child.stdin.end(text(2000)), done: () => once(child, 'close') };
    },
  },
  'child: a fork is told to stop': {
    files: {
      'fork.cjs': `
        process.on('message', () => {
          require('node:fs').appendFileSync('marks', 'saved\\n');
          process.exit();
        });
        process.send('up');`,
    },
    async setUp({ cp, once }) {
      const child = cp.fork('fork.cjs', { execArgv: [] });
      await once(child, 'message');
      return { cleanUp: () => new Promise((resolve) => child.on('exit', resolve).send('stop')) };
    },
    places: ['promise', 'thread', 'child'],
  },
  'child: execSync': {
    setUp: ({ cp, text }) => ({
      cleanUp: () => void cp.execSync('cat > out', { input: text(100) }),
    }),
  },
  'child: a command is run and awaited': {
    async setUp({ cp, load }) {
      const exec = (await load('node:util')).promisify(cp.exec);
      return { cleanUp: () => exec('sleep 0.1; echo uploaded >> marks') };
    },
    places: ['promise', 'listener', 'thread', 'child'],
  },
  'child: a command that does not exist': {
    setUp: ({ cp, mark }) => ({
      cleanUp: () => cp.spawn('./no-such-command').on('error', (error) => mark(error.code)),
    }),
  },
  "child: the application has spawn('sleep', [20]) running": {
    beside: ({ cp }) => void cp.spawn('sleep', [20]),
    setUp: ({ mark }) => ({ cleanUp: () => mark('saved') }),
  },
  'child: the application has one running with a URL as its argument': {
    places: ['promise', 'thread'],
    beside: ({ cp }) => void cp.spawn('sh', ['-c', 'sleep 20', new URL('file:///job')]),
    setUp: ({ mark }) => ({ cleanUp: () => mark('saved') }),
  },
  'child: a worker is terminated': {
    places: ON_MAIN,
    async setUp({ load, once, mark }) {
      const { Worker } = await load('node:worker_threads');
      const worker = new Worker('setInterval(() => {}, 100)', { eval: true });
      await once(worker, 'online');
      return {
        cleanUp() {
          mark('asked');
          return worker.terminate();
        },
      };
    },
  },
  'child: a worker is asked to save': {
    places: ON_MAIN,
    async setUp({ load, once }) {
      const { Worker } = await load('node:worker_threads');
      const source = `require('node:worker_threads').parentPort.once('message', () =>
        setTimeout(() => require('node:fs').appendFileSync('marks', 'saved\\n'), 200))`;
      const worker = new Worker(source, { eval: true });
      await once(worker, 'online');
      return { cleanUp: () => worker.postMessage('save'), done: () => once(worker, 'exit') };
    },
  },
};
