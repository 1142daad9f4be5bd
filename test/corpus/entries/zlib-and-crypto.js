// Jobs for libuv's pool, and their synchronous forms, that succeed and that fail.
import { ON_MAIN, UNAWAITED } from '../cells.js';

export default {
  'zlib: gzipSync': {
    setUp: ({ fs, zlib, text }) => ({
      cleanUp: () => fs.writeFileSync('out.gz', zlib.gzipSync(text(500))),
    }),
  },
  'zlib: gzip with a callback': {
    places: UNAWAITED,
    setUp: ({ fs, zlib, text }) => ({
      cleanUp: () => zlib.gzip(text(5000), (_, zipped) => fs.writeFileSync('out.gz', zipped)),
    }),
  },
  'zlib: brotli is awaited': {
    async setUp({ load, zlib, text, mark }) {
      const compress = (await load('node:util')).promisify(zlib.brotliCompress);
      return { cleanUp: () => compress(text(100)).then(() => mark('compressed')) };
    },
  },
  'zlib: gunzip fails': {
    places: UNAWAITED,
    setUp: ({ zlib, mark }) => ({
      cleanUp: () => zlib.gunzip('not gzip', (error) => mark(error.code)),
    }),
  },
  'zlib: gunzipSync fails, and is caught': {
    setUp: ({ zlib, mark }) => ({
      cleanUp() {
        try {
          zlib.gunzipSync('not gzip');
        } catch (error) {
          mark(error.code);
        }
      },
    }),
  },
  'crypto: a checksum is saved': {
    setUp: ({ crypto, text, mark }) => ({
      cleanUp: () => mark(crypto.createHash('md5').update(text(100)).digest('hex')),
    }),
  },
  'crypto: scryptSync beside a busy pool': {
    places: ON_MAIN,
    async beside({ cp, fs, sleep }) {
      cp.execFileSync('mkfifo', ['commands']);
      fs.createReadStream('commands').resume();
      await sleep(50);
    },
    setUp: ({ crypto, mark }) => ({
      cleanUp: () => mark(crypto.scryptSync('secret', 'salt', 4, { N: 2 }).toString('hex')),
    }),
  },
  'crypto: pbkdf2 with a callback': {
    places: UNAWAITED,
    setUp: ({ crypto, mark }) => ({
      cleanUp: () => crypto.pbkdf2('secret', 'salt', 50_000, 8, 'sha256', () => mark('derived')),
    }),
  },
  'crypto: randomBytes names a file': {
    places: UNAWAITED,
    setUp: ({ fs, crypto, line }) => ({
      cleanUp: () =>
        crypto.randomBytes(8, (_, id) => fs.writeFile('out', line(id.toString('hex')), () => {})),
    }),
  },
  'crypto: subtle.decrypt fails': {
    async setUp({ crypto: { subtle }, mark }) {
      const key = await subtle.generateKey({ name: 'AES-GCM', length: 128 }, false, ['decrypt']);
      const algorithm = { name: 'AES-GCM', iv: new Uint8Array(12) };
      return {
        cleanUp: () =>
          subtle.decrypt(algorithm, key, new Uint8Array(32)).catch((error) => mark(error.name)),
      };
    },
  },
  'crypto: a cipher into a file is ended': {
    setUp({ fs, crypto, finished, text }) {
      const cipher = crypto.createCipheriv('aes-128-cbc', Buffer.alloc(16), Buffer.alloc(16));
      const file = cipher.pipe(fs.createWriteStream('secret'));
      return { cleanUp: () => cipher.end(text(2000)), done: () => finished(file) };
    },
    readBack: ({ read }) => ({ bytes: read('secret').length }),
  },
};
