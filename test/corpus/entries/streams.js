// Each kind of stream, ended as people end it.
import { UNAWAITED } from '../cells.js';

export default {
  'stream: a file stream is ended': {
    setUp({ fs, finished, text }) {
      const file = fs.createWriteStream('out');
      return { cleanUp: () => file.end(text(2000)), done: () => finished(file) };
    },
  },
  'stream: a file stream is written and never ended': {
    places: UNAWAITED,
    setUp({ fs, lines }) {
      const file = fs.createWriteStream('out');
      return { cleanUp: () => lines(200).forEach((line) => file.write(line)) };
    },
  },
  'stream: a file stream is closed with a callback': {
    places: UNAWAITED,
    setUp({ fs, text, mark }) {
      const file = fs.createWriteStream('out');
      return {
        cleanUp() {
          file.write(text(200));
          file.close(() => mark('closed'));
        },
      };
    },
  },
  'stream: a corked stream is ended': {
    setUp({ fs, finished, lines }) {
      const file = fs.createWriteStream('out');
      file.cork();
      for (const line of lines(200)) file.write(line);
      return { cleanUp: () => file.end(), done: () => finished(file) };
    },
  },
  'stream: one that has finished is ended again': {
    async setUp({ fs, finished, text }) {
      const file = fs.createWriteStream('out');
      await finished(file.end(text(10)));
      return { cleanUp: () => file.end() };
    },
  },
  'stream: one that could not open is ended': {
    async setUp({ fs, once, mark }) {
      const file = fs.createWriteStream('missing/out');
      await once(file, 'error');
      return { cleanUp: () => mark(file.end().errored.code) };
    },
  },
  'stream: a read stream is destroyed': {
    async setUp({ fs, once, mark }) {
      const file = fs.createReadStream('app.js').on('close', () => mark('closed'));
      await once(file, 'open');
      return { cleanUp: () => file.destroy(), done: () => once(file, 'close') };
    },
  },
  'stream: gzip into a file is ended': {
    setUp({ fs, zlib, finished, text }) {
      const gzip = zlib.createGzip();
      const file = gzip.pipe(fs.createWriteStream('out.gz'));
      return { cleanUp: () => gzip.end(text(2000)), done: () => finished(file) };
    },
  },
  'stream: a pipeline from a generator': {
    setUp: ({ fs, zlib, pipeline, lines }) => ({
      cleanUp: () => pipeline(lines(200), zlib.createGzip(), fs.createWriteStream('out.gz')),
    }),
  },
  'stream: a Transform with a flush is ended': {
    setUp({ fs, stream, finished, lines }) {
      const batch = [];
      const batcher = new stream.Transform({
        transform: (chunk, _, next) => next(void batch.push(chunk)),
        flush: (next) => next(null, Buffer.concat(batch)),
      });
      const file = batcher.pipe(fs.createWriteStream('out'));
      for (const line of lines(100)) batcher.write(line);
      return { cleanUp: () => batcher.end(), done: () => finished(file) };
    },
  },
  'stream: a Writable with a slow final is ended': {
    setUp({ stream, finished, sleep, mark }) {
      const sink = new stream.Writable({
        final: (next) => void sleep(100).then(() => next(mark('committed'))),
      });
      return { cleanUp: () => sink.end(), done: () => finished(sink) };
    },
  },
  'stream: a composed one with a slow last step is ended': {
    setUp({ fs, stream, finished, sleep, line, text }) {
      const summed = stream.compose(async function* (chunks) {
        yield* chunks;
        yield await sleep(700, line('total'));
      });
      const file = summed.pipe(fs.createWriteStream('out'));
      return { cleanUp: () => summed.end(text(10)), done: () => finished(file) };
    },
  },
  'stream: a PassThrough that nobody reads is ended': {
    setUp({ stream, text, mark }) {
      const unread = new stream.PassThrough();
      return {
        cleanUp() {
          unread.end(text(2000));
          mark('ended');
        },
      };
    },
  },
  'stream: a web stream into a file is closed': {
    setUp({ fs, stream, text }) {
      const writer = stream.Writable.toWeb(fs.createWriteStream('out')).getWriter();
      return { cleanUp: () => writer.write(Buffer.from(text(200))).then(() => writer.close()) };
    },
  },
  'stream: readline is closed': {
    async setUp({ load, stream, mark }) {
      const { createInterface } = await load('node:readline');
      const prompt = createInterface({ input: new stream.PassThrough() });
      prompt.on('close', () => mark('closed'));
      return { cleanUp: () => prompt.close() };
    },
  },
};
