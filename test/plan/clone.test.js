// A module gets what structuredClone gives, except that views bring only the span that they cover.
import assert from 'node:assert/strict';
import { BlockList } from 'node:net';
import { deserialize, serialize } from 'node:v8';
import fc from 'fast-check';
import {
  checkCloneable,
  createPacker,
  decodePayload,
  encodePayload,
  takeSnapshot,
} from '../../src/plan/payload/payload.ts';
import { NODE_MAJOR } from '../helpers/app.js';
import test from '../helpers/test.js';

const VIEWS = [Uint8Array, Uint16Array, Float64Array, DataView, Buffer];
const SIZES = [64, 256, 2 ** 17];

const MB = 2 ** 20;

class Tagged {
  id = 1;
  get [Symbol.toStringTag]() {
    return 'Tagged';
  }
}

/** Cloned as a plain object, but tagged as the platform's classes are. */
class Foreign {
  id = 1;
}
Object.defineProperty(Foreign.prototype, Symbol.toStringTag, {
  value: 'Foreign',
  configurable: true,
});

const key = fc.constantFrom('a', 'b', '0', '5', '__proto__');
const { spec } = fc.letrec((tie) => {
  const entries = fc.array(fc.record({ key, isGetter: fc.boolean(), member: tie('spec') }), {
    maxLength: 4,
  });
  return {
    spec: fc.oneof(
      { maxDepth: 4 },
      fc.record({
        kind: fc.constant('value'),
        value: fc.constantFrom(1, -0, 'text', null, undefined, 2n),
      }),
      fc.record({
        kind: fc.constantFrom('date', 'earlier', 'buffer', 'numbers', 'exception', 'pattern'),
        index: fc.nat(20),
      }),
      fc.record({
        kind: fc.constant('view'),
        index: fc.nat(3),
        type: fc.nat(4),
        start: fc.nat(4),
        length: fc.nat(4),
      }),
      {
        weight: 4,
        arbitrary: fc.record({
          kind: fc.constantFrom(
            'object',
            'instance',
            'array',
            'sparse',
            'map',
            'set',
            'error',
            'tagged',
            'foreign',
          ),
          entries,
        }),
      },
    ),
  };
});

/** Builds the value anew. `reads` counts the calls of each getter. */
function build(root, hasShared) {
  const shared = hasShared ? new SharedArrayBuffer(64) : new ArrayBuffer(64);
  const buffers = [...SIZES.map((size) => new ArrayBuffer(size)), shared];
  for (const buffer of buffers) new Uint8Array(buffer, 0, 64).set(Array(64).keys());
  const [earlier, reads] = [[], []];
  // What a getter gives cannot be seen in time to keep it one with what a Foreign holds.
  const hasGetters = !JSON.stringify(root, (name, value) =>
    name === 'value' ? 0 : value,
  ).includes('foreign');
  const EMPTY = {
    object: () => ({}),
    instance: () =>
      new (class Row {
        id = 1;
      })(),
    tagged: () => new Tagged(),
    foreign: () => new Foreign(),
    array: () => [],
    sparse: () => Array(earlier.length % 2 ? 20 : 1e8),
    map: () => new Map(),
    set: () => new Set(),
    error: () => Object.assign(new RangeError('no luck'), { stack: 'at somewhere' }),
  };
  const make = ({ kind, value, index, type, start, length, entries }) => {
    if (kind === 'value') return value;
    if (kind === 'date') return new Date(index);
    if (kind === 'pattern') return Object.assign(/a/g, { extra: {} });
    if (kind === 'exception') {
      const error = new DOMException('too slow', 'TimeoutError');
      return Object.defineProperty(error, 'stack', { value: 'at somewhere' });
    }
    if (kind === 'numbers') return Array(index % 5 ? 3 : 1200).fill(7);
    if (kind === 'earlier') return earlier[index % earlier.length];
    if (kind === 'buffer') return buffers[index % 4];
    if (kind === 'view') {
      const View = VIEWS[type];
      const args = [buffers[index], start * (View.BYTES_PER_ELEMENT ?? 1), length];
      return earlier[earlier.push(View === Buffer ? Buffer.from(...args) : new View(...args)) - 1];
    }
    const holder = EMPTY[kind]();
    earlier.push(holder);
    for (const entry of entries) {
      const member = make(entry.member);
      if (kind === 'map') holder.set(entry.isGetter ? member : entry.key, member);
      else if (kind === 'set') holder.add(member);
      else if (kind === 'error') holder.cause = member;
      else {
        const at = reads.push(0) - 1;
        const how =
          entry.isGetter && hasGetters ? { get: () => (reads[at]++, member) } : { value: member };
        Object.defineProperty(holder, entry.key, { ...how, enumerable: true, configurable: true });
      }
    }
    return holder;
  };
  return { data: make(root), reads, buffers };
}

const bytesOf = (view) => Buffer.from(view.buffer, view.byteOffset, view.byteLength);

/** The two have one shape, and their views overlap in the same way. */
function compare(ours, theirs) {
  const [pairs, shifts] = [new Map(), new Map()];
  const pair = (a, b) => {
    assert.equal(pairs.get(b) ?? a, a);
    assert.ok(pairs.has(b) || ![...pairs.values()].includes(a));
    return !pairs.has(b) && pairs.set(b, a);
  };
  const walk = (a, b) => {
    if (typeof b !== 'object' || b === null) return assert.equal(a, b);
    if (!pair(a, b)) return;
    assert.equal(Buffer.isBuffer(a) ? Uint8Array : a.constructor, b.constructor);
    if (ArrayBuffer.isView(b)) {
      if (!(b.buffer instanceof SharedArrayBuffer)) pair(a.buffer, b.buffer);
      const shift = b.byteOffset - a.byteOffset;
      assert.equal(shifts.get(b.buffer) ?? shift, shift);
      shifts.set(b.buffer, shift);
      return assert.deepEqual(bytesOf(a), bytesOf(b));
    }
    if ('byteLength' in b) return assert.deepEqual(new Uint8Array(a), new Uint8Array(b));
    const list = (one) => {
      if (one instanceof Map || one instanceof Set) return [...one.entries()].flat();
      if (one instanceof Error)
        return [one.name, one.code, one.message, one.stack, 'cause' in one, one.cause];
      if (one instanceof RegExp) return [String(one)];
      return one instanceof Date ? [one.getTime()] : [one.length, ...Object.entries(one).flat()];
    };
    const [mine, expected] = [list(a), list(b)];
    assert.equal(mine.length, expected.length);
    for (const [index, member] of expected.entries()) walk(mine[index], member);
  };
  walk(ours, theirs);
}

const post = (payload) => structuredClone(payload, { transfer: payload.transfer });
const PATHS = {
  'a thread': ['thread', (payload) => post(payload).data],
  'a thread, in a rescue': ['thread', (payload) => post(post(payload)).data],
  'a part that is retried': ['thread', (payload) => post(takeSnapshot(payload)).data],
  'a child': [
    'process',
    (payload) => decodePayload(deserialize(serialize(encodePayload(payload)))),
  ],
  'a child, in a rescue': ['process', (payload) => decodePayload(encodePayload(post(payload)))],
};

for (const [title, [where, send]] of Object.entries(PATHS)) {
  test(`on the way to ${title}, generated data becomes its structured clone`, (t) => {
    const property = fc.property(spec, (root) => {
      const [ours, theirs] = [0, 1].map(() => build(root, where === 'thread'));
      let expected;
      try {
        expected = structuredClone(theirs.data);
      } catch {
        // V8 cannot read back an error that is among its own causes.
        return;
      }
      compare(send(createPacker({ where })(ours.data)), expected);
      assert.deepEqual(ours.reads, theirs.reads);
      assert.deepEqual(
        ours.buffers.map(({ byteLength }) => byteLength),
        [...SIZES, 64],
      );
    });
    t.notThrows(() =>
      fc.assert(property, { seed: 20_261_220, numRuns: 2500, includeErrorInReport: true }),
    );
  });

  test(`on the way to ${title}, views bring only the span that they cover, aligned`, (t) => {
    const arena = new ArrayBuffer(2 ** 20);
    for (const filler of [[], Array.from({ length: 5000 }, (_, id) => ({ id }))]) {
      const data = {
        filler,
        bytes: Buffer.from(arena, 1003, 5),
        get values() {
          return new Float64Array(arena, 1008, 2);
        },
      };
      const { bytes, values } = send(createPacker({ where })(data));
      t.true(bytes.buffer === values.buffer);
      t.deepEqual([bytes.byteOffset, values.byteOffset, bytes.buffer.byteLength], [3, 8, 24]);
      t.is(Buffer.isBuffer(bytes), where === 'process');
    }
  });

  test(`on the way to ${title}, generated views keep their bytes, and only far ones are parted`, (t) => {
    const arena = new ArrayBuffer(6 * MB);
    const words = new Uint32Array(arena);
    for (let index = 0; index < words.length; index++) words[index] = index;
    const view = fc.record({
      type: fc.constantFrom(...VIEWS),
      region: fc.nat(2),
      start: fc.nat(40),
      length: fc.nat(40),
    });
    const way = fc.constantFrom('data', 'parts', 'transfer');
    const property = fc.property(fc.array(view, { maxLength: 6 }), way, (specs, source) => {
      const views = specs.map(({ type, region, start, length }) => {
        const args = [arena, region * 2 * MB + start * (type.BYTES_PER_ELEMENT ?? 1), length];
        return type === Buffer ? Buffer.from(...args) : new type(...args);
      });
      const transfer = source === 'transfer' && views.length > 0 ? () => [arena] : undefined;
      const got = send(createPacker({ where, source }, transfer)(views));
      assert.equal(arena.byteLength, 6 * MB);
      for (const [index, one] of got.entries()) {
        assert.deepEqual(bytesOf(one), bytesOf(views[index]));
        assert.equal(Buffer.isBuffer(one), where === 'process' && specs[index].type === Buffer);
        assert.ok(source === 'data' || one.buffer.byteLength <= 640);
        for (const [other, { region }] of specs.entries()) {
          const isShared = source === 'data' || region === specs[index].region;
          assert.equal(one.buffer === got[other].buffer, isShared);
          if (isShared)
            assert.equal(
              one.byteOffset - got[other].byteOffset,
              views[index].byteOffset - views[other].byteOffset,
            );
        }
      }
    });
    t.notThrows(() =>
      fc.assert(property, { seed: 20_261_224, numRuns: 150, includeErrorInReport: true }),
    );
  });

  test(`on the way to ${title}, a Buffer in a tagged object is like any other`, (t) => {
    const arena = Buffer.alloc(MB, 'hi');
    const [tagged, foreign] = [Tagged, Foreign].map((Class) => {
      const row = Object.assign(new Class(), { bytes: arena.subarray(0, 2) });
      return send(createPacker({ where }, () => [arena.buffer])({ row })).row.bytes;
    });
    for (const bytes of [tagged, foreign]) {
      t.is(Buffer.isBuffer(bytes), where === 'process');
      t.is(bytesOf(bytes).toString(), 'hi');
    }
    t.deepEqual([tagged.buffer.byteLength, arena.length], [2, MB]);
  });
}

test('many small Buffers are sent as they are', (t) => {
  const rows = Array.from({ length: 5000 }, (_, id) => Buffer.from(`line ${id}`));
  t.is(createPacker({ where: 'thread' })(rows).data, rows);
});

const sendPart = (data) => post(createPacker({ where: 'thread', source: 'parts' })(data)).data;

test('views are parted by more than 1 MB, also in much data and in a buffer that is mostly covered', (t) => {
  const filler = Array.from({ length: 5000 }, (_, id) => ({ id }));
  for (const gap of [MB, MB + 1]) {
    const all = new Uint8Array(8 * MB + gap);
    const { head, tail } = sendPart({
      filler,
      head: all.subarray(0, 4 * MB),
      tail: all.subarray(4 * MB + gap),
    });
    t.is(head.buffer === tail.buffer, gap === MB);
  }
});

test('the columns of a part leave their gaps behind, where those add up to over 1 MB', (t) => {
  const all = new Uint8Array(4 * MB);
  const columns = Array.from({ length: 40 }, (_, index) =>
    all.subarray(index * 1e5).subarray(0, 8),
  );
  t.deepEqual(
    sendPart(columns).map(({ buffer }) => buffer.byteLength),
    Array(40).fill(8),
  );
});

test('a buffer that is transferred in part stays with the application, also in much data', (t) => {
  const filler = Array.from({ length: 5000 }, (_, id) => ({ id }));
  for (const all of [new Uint8Array(100), new Uint8Array(MB)]) {
    const size = all.length;
    const pack = createPacker({ where: 'thread' }, () => [all.buffer]);
    const { most } = post(pack({ filler, most: all.subarray(1) })).data;
    t.deepEqual([most.length, all.length], [size - 1, size]);
  }
});

test("Node's own objects arrive whole beside a view that is cut, with a property added too", async (t) => {
  const list = Object.assign(new BlockList(), { label: 'ours' });
  list.addAddress('127.0.0.2');
  const blob = Object.assign(new Blob(['text']), { meta: {} });
  const error = Object.assign(new DOMException('too slow', 'TimeoutError'), { meta: {} });
  const got = sendPart({ list, blob, error, bytes: Buffer.from('x') });
  t.true(got.list.check('127.0.0.2'));
  t.is(await got.blob.text(), 'text');
  // Node 20 clones a DOMException as a plain object.
  if (NODE_MAJOR > 20) t.like(got.error, { name: 'TimeoutError', message: 'too slow' });
});

test('registering runs no getter of a tagged object', (t) => {
  for (const Class of [Tagged, Foreign]) {
    const row = Object.defineProperty(new Class(), 'batch', { get: t.fail, enumerable: true });
    t.true(checkCloneable({ row }, { where: 'thread' }));
  }
});
