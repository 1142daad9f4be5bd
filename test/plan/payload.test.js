import { createHandler } from '../../src/plan/handler.ts';
import { createPacker } from '../../src/plan/payload/payload.ts';
import { Plan } from '../../src/plan/plan.ts';
import test from '../helpers/test.js';

const send = (data, transfer) => {
  const payload = createPacker({ where: 'thread' }, transfer)(data);
  return structuredClone(payload.data, { transfer: payload.transfer });
};

test('views of part of a buffer travel with their span alone, wherever they are, and the original is untouched', (t) => {
  const all = new Uint16Array([1, 2, 3, 4]);
  const view = all.subarray(1, 3);
  const data = {
    list: [view],
    map: new Map([['a', new DataView(all.buffer, 0, 2)]]),
    set: new Set([view]),
  };
  data.self = data;
  const copy = send(data, () => [all.buffer]);
  t.deepEqual([copy.list[0], copy.list[0].buffer.byteLength], [new Uint16Array([2, 3]), 6]);
  t.is(copy.map.get('a').buffer, copy.list[0].buffer);
  t.true(copy.self === copy && copy.set.has(copy.list[0]));
  t.true(data.list[0] === view && all.length === 4);
});

test('a buffer that is there in full is moved, with its views', (t) => {
  const all = new Uint8Array(8);
  const copy = send({ all, head: all.subarray(0, 2) }, () => [all.buffer]);
  t.true(copy.head.buffer === copy.all.buffer && all.length === 0);
});

test('a view of shared memory stays live', (t) => {
  const shared = new Int32Array(new SharedArrayBuffer(16));
  const copy = send({ part: shared.subarray(1, 2) });
  shared[1] = 7;
  t.is(copy.part[0], 7);
});

test('registering with a reserve does not look at the handlers before it', (t) => {
  const plan = new Plan(9000);
  let looks = 0;
  for (let count = 0; count < 500; count++) {
    const handler = createHandler(() => {}, {}, 'context');
    Object.defineProperty(handler.step, 'reserve', { get: () => ++looks && 100 });
    plan.add(handler, false);
  }
  t.true(looks < 5 * 500, `${looks} looks`);
});
