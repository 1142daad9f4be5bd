// Calls to node:fs, and packages that save or lock files.
import { MODULES, ON_MAIN, UNAWAITED } from '../cells.js';

export default {
  'file: writeFileSync': {
    setUp: ({ fs, text }) => ({ cleanUp: () => fs.writeFileSync('out', text(500)) }),
  },
  'file: writeFile with a callback': {
    places: UNAWAITED,
    setUp: ({ fs, text, mark }) => ({
      cleanUp: () => fs.writeFile('out', text(500), () => mark('called back')),
    }),
  },
  'file: promises.writeFile of 2 MB': {
    setUp: ({ fs, text }) => ({ cleanUp: () => fs.promises.writeFile('out', text(20_000)) }),
  },
  'file: a chain of appendFile': {
    setUp: ({ fs, lines }) => ({
      async cleanUp() {
        for (const line of lines(20)) await fs.promises.appendFile('out', line);
      },
    }),
  },
  'file: written aside and renamed': {
    places: UNAWAITED,
    setUp: ({ fs, text }) => ({
      cleanUp: () =>
        fs.writeFile('out.tmp', text(100), () => fs.rename('out.tmp', 'out', () => {})),
    }),
  },
  'file: a descriptor is written and closed': {
    setUp({ fs, text }) {
      const fd = fs.openSync('out', 'w');
      return {
        cleanUp() {
          fs.writeSync(fd, text(10));
          fs.close(fd, () => {});
        },
      };
    },
  },
  'file: a handle is written, synced and closed': {
    async setUp({ fs, text, mark }) {
      const handle = await fs.promises.open('out', 'w');
      return {
        async cleanUp() {
          await handle.write(text(100));
          await handle.sync();
          await handle.close();
          mark('closed');
        },
      };
    },
  },
  'file: thirty are saved side by side': {
    setUp({ fs, lines }) {
      fs.mkdirSync('saved');
      return {
        cleanUp: () =>
          Promise.all(lines(30).map((line, id) => fs.promises.writeFile(`saved/${id}`, line))),
      };
    },
    readBack: ({ list, read }) => ({
      files: list('saved').filter((name) => read(`saved/${name}`).length > 0).length,
    }),
  },
  'file: a temporary folder is removed': {
    places: UNAWAITED,
    setUp({ fs, mark }) {
      fs.mkdirSync('scratch/a/b', { recursive: true });
      return { cleanUp: () => fs.rm('scratch', { recursive: true }, () => mark('removed')) };
    },
  },
  'file: unlink of a pid file that is gone': {
    places: UNAWAITED,
    setUp: ({ fs, mark }) => ({ cleanUp: () => fs.unlink('app.pid', (error) => mark(error.code)) }),
  },
  'file: a write into a missing folder throws': {
    setUp: ({ fs, text, mark }) => ({
      cleanUp() {
        mark('began');
        fs.writeFileSync('missing/out', text(1));
      },
    }),
  },
  'file: a request that throws at once is caught': {
    setUp: ({ fs, mark }) => ({
      cleanUp() {
        try {
          fs.close(undefined, () => {});
        } catch {
          mark('caught');
        }
      },
    }),
  },
  'file: one is copied through a Blob': {
    places: ['promise', ...MODULES],
    setUp({ fs, text }) {
      fs.writeFileSync('in', text(10_000));
      return {
        async cleanUp() {
          fs.writeFileSync('out', await new Response(await fs.openAsBlob('in')).text());
        },
      };
    },
  },
  'file: a watcher is closed': {
    setUp({ fs, mark }) {
      const watcher = fs.watch('app.js').on('close', () => mark('closed'));
      return { cleanUp: () => watcher.close() };
    },
  },
  'file: write-file-atomic': {
    async setUp({ load, text }) {
      const { default: write } = await load('write-file-atomic');
      return { cleanUp: () => write('out', text(100)) };
    },
  },
  'file: a lock of proper-lockfile is released': {
    async setUp({ load, mark }) {
      const { default: lockfile } = await load('proper-lockfile');
      const release = await lockfile.lock('app.js');
      return { cleanUp: () => release().then(() => mark('released')) };
    },
  },
  'file: a lock of proper-lockfile is left to signal-exit': {
    async setUp({ load, mark }) {
      const { default: lockfile } = await load('proper-lockfile');
      await lockfile.lock('app.js');
      return { cleanUp: () => mark('saved') };
    },
    readBack: ({ exists }) => ({ unlocked: exists('marks') && !exists('app.js.lock') }),
  },
  'file: a SQLite database is written and closed': {
    async setUp({ load, lines }) {
      const { default: Database } = await load('better-sqlite3');
      const database = new Database('out');
      database.exec('pragma synchronous = off; create table events (body)');
      return {
        cleanUp() {
          for (const line of lines(20)) database.prepare('insert into events values (?)').run(line);
          database.close();
        },
      };
    },
  },
  'file: saved while the application tails a FIFO': {
    places: ON_MAIN,
    beside({ cp, fs }) {
      cp.execFileSync('mkfifo', ['commands']);
      fs.createReadStream('commands').resume();
    },
    setUp: ({ fs, text }) => ({ cleanUp: () => fs.writeFileSync('out', text(10)) }),
  },
};
