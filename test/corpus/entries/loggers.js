// Loggers and other clients that keep a buffer.
import { MODULES, UNAWAITED } from '../cells.js';

/** Two modules that write through logger.js: one opens its logger as it loads, and one as it runs. */
const twoModules = (logger) => ({
  places: MODULES,
  modules: ['late.js', 'early.js'],
  files: {
    'logger.js': logger,
    'early.js': `
      import { kit } from './kit.js';
      import { open } from './logger.js';
      const log = open();
      export default () => kit.lines(10, 'early').forEach((line) => log.info(line));`,
    'late.js': `
      import { kit } from './kit.js';
      import { open } from './logger.js';
      export default () => {
        const log = open();
        kit.lines(10, 'late').forEach((line) => log.info(line));
      };`,
  },
});

export default {
  'logger: pino to a file is flushed': {
    places: UNAWAITED,
    async setUp({ load, once, lines }) {
      const { pino } = await load('pino');
      const destination = pino.destination({ dest: 'out', sync: false, minLength: 4096 });
      await once(destination, 'ready');
      const log = pino(destination);
      return {
        cleanUp() {
          for (const line of lines(10)) log.info(line);
          log.flush();
        },
      };
    },
  },
  'logger: pino leaves its buffer to its exit listener': {
    async setUp({ fs, load, lines }) {
      const { pino, destination } = (await load('pino')).default;
      const log = pino(
        destination({ dest: fs.openSync('out', 'a'), sync: false, minLength: 4096 }),
      );
      return { cleanUp: () => lines(10).forEach((line) => log.info(line)) };
    },
  },
  'logger: a transport of pino is ended': {
    async setUp({ load, once, lines }) {
      const { default: pino } = await load('pino');
      const transport = pino.transport({ target: 'pino/file', options: { destination: 'out' } });
      await once(transport, 'ready');
      const log = pino(transport);
      return {
        cleanUp() {
          for (const line of lines(100)) log.info(line);
          transport.end();
        },
      };
    },
  },
  'logger: pino to stdout': {
    prints: true,
    async setUp({ load, lines }) {
      // Without the process id, so that the lines are as long in every run.
      const log = (await load('pino')).default({ base: null });
      return { cleanUp: () => lines(1000).forEach((line) => log.info(line)) };
    },
  },
  'logger: two modules share a pino logger': twoModules(`
    import { openSync } from 'node:fs';
    import pino from 'pino';
    const log = pino(pino.destination({ dest: openSync('out', 'a'), sync: false, minLength: 4096 }));
    export const open = () => log;`),
  'logger: two modules have a pino logger each': twoModules(`
    import { openSync } from 'node:fs';
    import pino from 'pino';
    export const open = () =>
      pino(pino.destination({ dest: openSync('out', 'a'), sync: false, minLength: 4096 }));`),
  'logger: two modules share one exit listener': twoModules(`
    import { appendFileSync } from 'node:fs';
    let buffered;
    export function open() {
      if (!buffered) process.on('exit', () => appendFileSync('out', buffered.join('')));
      buffered ??= [];
      return { info: (line) => buffered.push(line) };
    }`),
  'logger: winston to a file is ended': {
    async setUp({ load, once, lines }) {
      const { createLogger, transports } = await load('winston');
      const file = new transports.File({ filename: 'out' });
      const log = createLogger({ transports: [file] });
      await once(file, 'open');
      return {
        cleanUp() {
          for (const line of lines(100)) log.info(line);
          log.end();
        },
        done: () => once(file, 'finish'),
      };
    },
  },
  'logger: winston to the console is closed': {
    async setUp({ load, lines }) {
      const { createLogger, transports } = await load('winston');
      const log = createLogger({ transports: [new transports.Console()] });
      return {
        cleanUp() {
          for (const line of lines(10)) log.info(line);
          log.close();
        },
      };
    },
  },
  'logger: log4js is shut down': {
    async setUp({ load, lines }) {
      const { default: log4js } = await load('log4js');
      log4js.configure({
        appenders: { file: { type: 'file', filename: 'out' } },
        categories: { default: { appenders: ['file'], level: 'info' } },
      });
      for (const line of lines(10)) log4js.getLogger().info(line);
      return { cleanUp: () => new Promise((resolve) => log4js.shutdown(resolve)) };
    },
  },
  'logger: posthog-node is shut down': {
    peer: 'http',
    async setUp({ load, peerUrl, lines }) {
      const { PostHog } = await load('posthog-node');
      const client = new PostHog('key', { host: peerUrl, disableCompression: true });
      for (const event of lines(10)) client.capture({ distinctId: 'user', event });
      return { cleanUp: () => client.shutdown() };
    },
  },
};
