// A module gets what structuredClone gives, except that views bring only the span that they cover.
import assert from 'node:assert/strict';
import { deserialize, serialize } from 'node:v8';
import fc from 'fast-check';
import {
  createPacker,
  decodePayload,
  encodePayload,
  takeSnapshot,
} from '../../src/plan/payload.ts';
import test from '../helpers/test.js';

const VIEWS = [Uint8Array, Uint16Array, Float64Array, DataView, Buffer];
const SIZES = [64, 256, 2 ** 17];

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
        kind: fc.constantFrom('date', 'earlier', 'buffer', 'numbers'),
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
          kind: fc.constantFrom('object', 'instance', 'array', 'sparse', 'map', 'set', 'error'),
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
  const EMPTY = {
    object: () => ({}),
    instance: () =>
      new (class Row {
        id = 1;
      })(),
    array: () => [],
    sparse: () => Array(earlier.length % 2 ? 20 : 1e8),
    map: () => new Map(),
    set: () => new Set(),
    error: () => Object.assign(new RangeError('no luck'), { stack: 'at somewhere' }),
  };
  const make = ({ kind, value, index, type, start, length, entries }) => {
    if (kind === 'value') return value;
    if (kind === 'date') return new Date(index);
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
        const how = entry.isGetter ? { get: () => (reads[at]++, member) } : { value: member };
        Object.defineProperty(holder, entry.key, { ...how, enumerable: true, configurable: true });
      }
    }
    return holder;
  };
  return { data: make(root), reads, buffers };
}

/** The two have one shape, and their views overlap in the same way. */
function compare(ours, theirs) {
  const [pairs, shifts] = [new Map(), new Map()];
  const pair = (a, b) => {
    assert.equal(pairs.get(b) ?? a, a);
    assert.ok(pairs.has(b) || ![...pairs.values()].includes(a));
    return !pairs.has(b) && pairs.set(b, a);
  };
  const bytes = (view) => Buffer.from(view.buffer, view.byteOffset, view.byteLength);
  const walk = (a, b) => {
    if (typeof b !== 'object' || b === null) return assert.equal(a, b);
    if (!pair(a, b)) return;
    assert.equal(Buffer.isBuffer(a) ? Uint8Array : a.constructor, b.constructor);
    if (ArrayBuffer.isView(b)) {
      if (!(b.buffer instanceof SharedArrayBuffer)) pair(a.buffer, b.buffer);
      const shift = b.byteOffset - a.byteOffset;
      assert.equal(shifts.get(b.buffer) ?? shift, shift);
      shifts.set(b.buffer, shift);
      return assert.deepEqual(bytes(a), bytes(b));
    }
    if ('byteLength' in b) return assert.deepEqual(new Uint8Array(a), new Uint8Array(b));
    const list = (one) => {
      if (one instanceof Map || one instanceof Set) return [...one.entries()].flat();
      if (one instanceof Error) return [one.message, one.stack, 'cause' in one, one.cause];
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
      fc.assert(property, { seed: 20_261_220, numRuns: 1500, includeErrorInReport: true }),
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
}

test('many small Buffers are sent as they are', (t) => {
  const rows = Array.from({ length: 5000 }, (_, id) => Buffer.from(`line ${id}`));
  t.is(createPacker({ where: 'thread' })(rows).data, rows);
});
