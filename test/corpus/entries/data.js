// The kinds of value that go in `data` and `parts`. Each handler marks what reached it intact.
import { MODULES } from '../cells.js';

const ENTRIES = {
  'data: plain rows': {
    register: ({ lines }) => ({ data: () => lines(2000).map((body, id) => ({ id, body })) }),
    setUp: ({ fs }) => ({
      cleanUp: ({ data }) => fs.writeFileSync('out', data.map(({ body }) => body).join('')),
    }),
  },
  'data: a Map, a Set, a Date, a RegExp and a BigInt': {
    register: () => ({
      data: {
        map: new Map([['a', 1]]),
        set: new Set([2]),
        date: new Date(3),
        pattern: /x/g,
        big: 5n,
      },
    }),
    setUp: ({ markTrue }) => ({
      cleanUp: ({ data }) =>
        markTrue({
          map: data.map.get('a') === 1,
          set: data.set.has(2),
          date: data.date.getTime() === 3,
          pattern: data.pattern.global,
          big: data.big === 5n,
        }),
    }),
  },
  'data: small Buffers from the pool': {
    register: ({ lines }) => ({ data: () => lines(200).map((line) => Buffer.from(line)) }),
    setUp: ({ fs }) => ({ cleanUp: ({ data }) => fs.writeFileSync('out', Buffer.concat(data)) }),
  },
  'data: a Buffer is used as one': {
    register: () => ({ data: () => ({ body: Buffer.from('hi') }) }),
    setUp: ({ markTrue }) => ({
      cleanUp: ({ data }) =>
        markTrue({ bytes: data.body[0] === 104, text: data.body.toString() === 'hi' }),
    }),
  },
  'data: a Buffer in an object with a toStringTag': {
    register() {
      class Row {
        bytes = Buffer.from('hi');
        get [Symbol.toStringTag]() {
          return 'Row';
        }
      }
      return { data: () => ({ row: new Row() }) };
    },
    places: ['child'],
    setUp: ({ markTrue }) => ({
      cleanUp: ({ data }) => markTrue({ text: data.row.bytes.toString() === 'hi' }),
    }),
  },
  'data: an Error with a cause, beside a Buffer': {
    register: () => ({
      data: () => ({ body: Buffer.from('x'), error: new TypeError('bad', { cause: 'why' }) }),
    }),
    setUp: ({ markTrue }) => ({
      cleanUp: ({ data: { error } }) =>
        markTrue({
          type: error instanceof TypeError,
          message: error.message === 'bad',
          cause: error.cause === 'why',
        }),
    }),
  },
  'data: a DOMException beside a Buffer': {
    register: () => ({
      data: () => ({ body: Buffer.from('x'), error: new DOMException('slow', 'TimeoutError') }),
    }),
    setUp: ({ markTrue }) => ({
      cleanUp: ({ data: { error } }) =>
        markTrue({ name: error.name === 'TimeoutError', message: error.message === 'slow' }),
    }),
  },
  'data: a Blob and a key beside a Buffer': {
    places: ['thread'],
    register: ({ crypto }) => ({
      data: () => ({
        body: Buffer.from('x'),
        blob: new Blob(['abc']),
        key: crypto.createSecretKey('secret'),
      }),
    }),
    setUp: ({ markTrue }) => ({
      cleanUp: ({ data }) =>
        markTrue({ blob: data.blob.size === 3, key: data.key.type === 'secret' }),
    }),
  },
  'data: cycles and shared references': {
    register() {
      const root = { children: [], bytes: Buffer.from('x') };
      root.children.push({ root });
      return { data: () => ({ root, first: root.children[0] }) };
    },
    setUp: ({ markTrue }) => ({
      cleanUp: ({ data: { root, first } }) =>
        markTrue({ cycle: first.root === root, shared: root.children[0] === first }),
    }),
  },
  'data: a getter, a sparse array and undefined': {
    register: () => ({
      data: {
        get total() {
          return 7;
        },
        sparse: Object.assign([], { 5: 'x', label: 'y' }),
        nothing: undefined,
      },
    }),
    setUp: ({ markTrue }) => ({
      cleanUp: ({ data }) =>
        markTrue({
          getter: data.total === 7,
          holes: !(0 in data.sparse) && data.sparse[5] === 'x',
          label: data.sparse.label === 'y',
          nothing: 'nothing' in data,
        }),
    }),
  },
  'data: two views of one buffer': {
    register() {
      const { buffer } = new Uint8Array(100_000).fill(1);
      return {
        data: () => ({ bytes: new Uint8Array(buffer, 8, 8), view: new DataView(buffer, 8, 8) }),
      };
    },
    setUp: ({ markTrue }) => ({
      cleanUp: ({ data: { bytes, view } }) =>
        markTrue({ values: view.getUint8(7) === 1, shared: bytes.buffer === view.buffer }),
    }),
  },
  'data: shared memory': {
    places: ['thread'],
    register: () => ({ data: new Int32Array(new SharedArrayBuffer(8)).fill(9) }),
    setUp: ({ markTrue }) => ({
      cleanUp: ({ data }) =>
        markTrue({ values: data[1] === 9, live: data.buffer instanceof SharedArrayBuffer }),
    }),
  },
  'data: a buffer is transferred': {
    register({ text }) {
      const bytes = new TextEncoder().encode(text(2000));
      return { data: () => bytes, transfer: (data) => [data.buffer] };
    },
    setUp: ({ fs }) => ({ cleanUp: ({ data }) => fs.writeFileSync('out', data) }),
  },
  'data: documents serialized by bson': {
    async register({ load, lines }) {
      const { serialize, ObjectId } = await load('bson');
      return { data: () => lines(50).map((body) => serialize({ _id: new ObjectId(), body })) };
    },
    async setUp({ fs, load }) {
      const { deserialize } = await load('bson');
      return {
        cleanUp: ({ data }) =>
          fs.writeFileSync('out', data.map((bytes) => deserialize(bytes).body).join('')),
      };
    },
  },
  'data: an ObjectId of bson': {
    async register({ load }) {
      const { ObjectId } = await load('bson');
      return { data: () => ({ id: new ObjectId('0123456789abcdef01234567'), count: 1 }) };
    },
    setUp: ({ markTrue }) => ({
      cleanUp: ({ data }) =>
        markTrue({
          count: data.count === 1,
          id: JSON.stringify(data).includes('0123456789abcdef'),
        }),
    }),
  },
  'data: a URL': {
    register: () => ({ data: () => ({ url: new URL('file:///spool'), count: 1 }) }),
    setUp: ({ markTrue }) => ({
      cleanUp: ({ data }) =>
        markTrue({ count: data.count === 1, url: data.url.pathname === '/spool' }),
    }),
  },
  'parts: batches from a generator': {
    register: ({ text }) => ({
      *parts() {
        for (let batch = 0; batch < 20; batch++) yield text(50, `${batch}_`);
      },
    }),
    setUp: ({ fs }) => ({ cleanUp: ({ data }) => fs.promises.appendFile('out', data) }),
  },
  'parts: batches from an async generator': {
    endings: ['signal'],
    register: ({ sleep, text }) => ({
      async *parts() {
        for (let batch = 0; batch < 10; batch++) yield await sleep(5, text(50, `${batch}_`));
      },
    }),
    setUp: ({ fs }) => ({ cleanUp: ({ data }) => fs.appendFileSync('out', data) }),
  },
  'parts: two columns that lie far apart in one buffer': {
    register() {
      const rows = 8_000_000;
      const table = new Float64Array(2 * rows);
      return {
        *parts() {
          for (let at = 0; at < 60_000; at += 1000)
            yield {
              times: table.subarray(at, at + 1000),
              values: table.subarray(rows + at, rows + at + 1000),
            };
        },
      };
    },
    setUp: ({ fs, line }) => ({
      cleanUp: ({ data, part }) =>
        fs.appendFileSync('out', data.values.length === 1000 ? line(part) : ''),
    }),
  },
};

export default Object.fromEntries(
  Object.entries(ENTRIES).map(([name, entry]) => [name, { places: MODULES, ...entry }]),
);
