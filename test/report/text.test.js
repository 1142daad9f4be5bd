import { describeError } from '../../src/runtime/error-info.ts';
import { buildReport } from '../../src/report/build.ts';
import { formatReport } from '../../src/report/text.ts';
import test from '../helpers/test.js';

const error = { name: 'Error', message: 'no luck' };
const row = (status, more) => ({
  name: status,
  phase: 1,
  where: 'main',
  status,
  attempts: 1,
  start: 0,
  duration: 84,
  ...(status !== 'ok' && { error }),
  ...more,
});
const reason = { type: 'signal', signal: 'SIGTERM' };
const build = (rows, ownCode = 0, cutBy) =>
  buildReport({ reason, duration: 3100, rows, cutBy }, ownCode);

test('the exit code is the first rule that applies', (t) => {
  const rows = [row('ok'), row('crashed'), row('timeout')];
  t.is(build(rows, 7, 'sigint').exitCode, 130);
  t.is(build(rows, 7).exitCode, 7);
  t.is(build(rows).exitCode, 124);
  t.is(build(rows.slice(0, 2)).exitCode, 1);
  t.is(build(rows.slice(0, 1)).exitCode, 0);
});

test('the text report gives the verdict, then a line per handler', (t) => {
  const stuckAt = 'at compress (lib/flush.js:12:5)\nat flush (lib/flush.js:3:1)';
  const rows = [
    row('ok', { name: 'http' }),
    row('timeout', { name: 'flush', phase: 2, duration: 3000, stuckAt }),
  ];
  t.deepEqual(formatReport(build(rows)).split('\n'), [
    'lastrites: SIGTERM, 1 of 2 handlers timed out, exit 124 after 3.1 s',
    '  ok       http   phase 1     84 ms',
    '  timeout  flush  phase 2   3000 ms  stuck at compress (flush.js:12:5)',
    '',
  ]);
});

test('a name or a message cannot forge a line or steer the terminal', (t) => {
  const text = formatReport(
    build([row('failed', { name: 'a\n  ok  b', error: { ...error, message: '\u001B[2J\r' } })]),
  );
  t.is(text.split('\n').length, 3);
  t.true(text.includes(String.raw`a\n  ok  b`) && text.includes(String.raw`\u001b[2J\u000d`));
});

test('a long report lists only what went wrong', (t) => {
  const text = formatReport(build([...Array.from({ length: 99 }, () => row('ok')), row('failed')]));
  t.regex(text, /^[^\n]+\n {2}failed[^\n]+\n {2}and 99 more without an error\n$/);
});

test('anything that is thrown can be described', (t) => {
  const loop = new Error('loop');
  loop.cause = loop;
  const { proxy, revoke } = Proxy.revocable({}, {});
  revoke();
  t.like(describeError(loop), { message: 'loop', cause: undefined });
  t.is(describeError('text').message, 'text');
  t.is(describeError(undefined).message, 'undefined');
  t.is(describeError(10n).message, '10n');
  t.regex(describeError(proxy).message, /cannot be read/);
  t.is(describeError(new AggregateError([loop], 'many')).errors[0].message, 'loop');
});

test('the count of parts gives no total unless the source has ended', (t) => {
  const format = (parts) => formatReport(build([row('timeout', { parts })]));
  t.regex(format({ ok: 27, failed: 0, unfinished: 3 }), /\(27 of 30 parts, 3 unfinished\)/);
  t.regex(
    format({ ok: 27, failed: 0, unfinished: 3, more: true }),
    /\(27 parts done, 3 unfinished, more not read\)/,
  );
});
