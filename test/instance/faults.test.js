import test from 'ava';
import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { MATRIX } from '../fixtures/faults.js';
import { HAS_EXECVE, shutDown } from '../helpers/app.js';

async function faultThenFlush({ createShutdown, faults, args: { name, where, timeout, flush } }) {
  const shutdown = createShutdown({ timeout });
  if (where === 'main') shutdown.register((await import(faults))[name], { name: 'fault' });
  else shutdown.register(faults, { name: 'fault', export: name, isolate: where });
  shutdown.register(faults, { name: 'flush', ...flush, phase: 2, data: () => 'saved' });
  return shutdown;
}

const STATUSES = { throws: 'failed', exits: 'crashed', aborts: 'crashed' };

const FLUSHES = [
  { kind: 'the flush', timeout: 2000, flush: { export: 'flush' } },
  { kind: 'a flush of one second', timeout: 2200, flush: { export: 'slowFlush', reserve: 1300 } },
];

for (const fault of FLUSHES.flatMap((flush) => MATRIX.map((one) => ({ ...one, ...flush })))) {
  test(`a handler that ${fault.title}: ${fault.kind} runs, on time, and no success is claimed`, async (t) => {
    const { cwd, ms, code, signal, report, rows } = await shutDown(t, faultThenFlush, {
      args: fault,
    });
    t.is(readFileSync(join(cwd, 'flushed'), 'utf8'), 'saved');
    t.true(ms < fault.timeout + 500, `gone after ${ms} ms`);
    const status = STATUSES[fault.name] ?? 'timeout';
    t.like(rows, { fault: { status }, flush: { status: 'ok', attempts: 1 } });
    t.is(report.exitCode, status === 'timeout' ? 124 : 1);
    t.is(code ?? signal, fault.isNative && !HAS_EXECVE ? 'SIGKILL' : report.exitCode);
  });
}
