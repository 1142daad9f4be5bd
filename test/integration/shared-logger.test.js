// pino adds one `exit` listener for all of its destinations, with the first of them.
import { readLines, shutDown } from '../helpers/app.js';
import test from '../helpers/test.js';

for (const isolate of ['thread', 'process']) {
  for (const [title, destination] of [
    [
      'a transport',
      "pino.transport({ target: 'pino/file', options: { destination: 'appended', minLength: 4096 } })",
    ],
    ['a buffered file', "pino.destination({ dest: 'appended', sync: false, minLength: 4096 })"],
  ]) {
    // pino flushes a file at the exit only on the main thread of a process.
    if (isolate === 'thread' && title === 'a buffered file') continue;
    test(`${isolate}: modules that share pino and ${title} each have their line written`, async (t) => {
      const files = {
        'logger.js': `import pino from 'pino';
          export function open() {
            const stream = ${destination};
            return { logger: pino(stream), isReady: new Promise((resolve) => stream.once('ready', resolve)) };
          }`,
        'lazy.js': `import { open } from './logger.js';
          export default async () => {
            const { logger, isReady } = open();
            await isReady;
            logger.info('lazy');
          };`,
        'eager.js': `import { open } from './logger.js';
          const { logger } = open();
          export default () => logger.info('eager');`,
      };
      for (const names of [
        ['lazy', 'eager'],
        ['eager', 'lazy'],
      ]) {
        const result = await shutDown(
          t,
          ({ createShutdown, args }) => {
            const shutdown = createShutdown({ timeout: 20_000 });
            for (const [phase, name] of args.names.entries())
              shutdown.register(`./${name}.js`, { isolate: args.isolate, phase });
            return shutdown;
          },
          { args: { isolate, names }, files },
        );
        t.deepEqual(
          readLines(result).map((line) => JSON.parse(line).msg),
          names,
        );
        t.is(result.code, 0);
      }
    });
  }
}
