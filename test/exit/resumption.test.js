import { decideResumption } from '../../src/exit/resumption.ts';
import { Risk } from '../../src/runtime/shared-state.ts';
import test from '../helpers/test.js';

const CLEAN_RUN = {
  isMainThread: true,
  isCommitted: true,
  wasHandedOver: false,
  mayHang: true,
  ownCode: 0,
  verdict: { code: 0, risk: Risk.none },
  signal: undefined,
  assessRisk: () => Risk.none,
  isInspected: () => false,
};
const BUSY = { assessRisk: () => Risk.seen };
const UNASKED = {
  assessRisk() {
    throw new Error('The pool was watched for nothing.');
  },
};
const verdict = (code, risk = Risk.none) => ({ verdict: { code, risk } });
const leaves = (risk, more) => ({ risk, signal: undefined, stopsRunners: true, ...more });

for (const [title, facts, code, departure] of [
  ['after a clean run, the exit goes on and its code stays unset', {}],
  ["a run's code becomes the exit code", verdict(124), 124],
  ["an `exitCode` option can overrule the application's code with 0", { ownCode: 3 }, 0],
  ['with no trigger, the code is left alone', { isCommitted: false, ownCode: 3, ...verdict(1) }],
  ['an instance that has run nothing does not look for risk', { mayHang: false, ...UNASKED }],
  ['a busy thread makes the exit ours', BUSY, undefined, leaves(Risk.seen)],
  [
    'a thread that run() left busy makes the exit ours, with no trigger',
    { isCommitted: false, ...BUSY },
    undefined,
    leaves(Risk.seen),
  ],
  [
    'an abandoned function makes the exit ours',
    { assessRisk: () => Risk.suspected, ...verdict(124) },
    124,
    leaves(Risk.suspected),
  ],
  ["without a handover, the verdict's risk is not used", verdict(0, Risk.seen)],
  ['after a clean handover, the exit goes on', { wasHandedOver: true, ...UNASKED }],
  [
    "after a handover, the risk and the runners are the watchdog's",
    { wasHandedOver: true, ...UNASKED, ...verdict(124, Risk.seen) },
    124,
    leaves(Risk.seen, { stopsRunners: false }),
  ],
  [
    'a signal to raise again makes the exit ours',
    { signal: 'SIGTERM' },
    undefined,
    leaves(Risk.none, { signal: 'SIGTERM' }),
  ],
  [
    'an open inspector session makes the exit ours',
    { mayHang: false, isInspected: () => true },
    undefined,
    leaves(Risk.none),
  ],
  [
    "a worker's exit gets the code, and always goes on",
    { isMainThread: false, signal: 'SIGTERM', ...BUSY, ...verdict(1) },
    1,
  ],
]) {
  test(title, (t) => {
    t.deepEqual(decideResumption({ ...CLEAN_RUN, ...facts }), { code, departure });
  });
}
