import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { MATRIX } from '../fixtures/faults.js';
import { HAS_EXECVE, shutDown } from '../helpers/app.js';
import { timed } from '../helpers/test.js';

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

for (const fault of FLUSHES.flatMap((flush) =>
  MATRIX.filter(({ where }) => where !== 'before').map((one) => ({ ...one, ...flush })),
)) {
  timed(
    `a handler that ${fault.title}: ${fault.kind} runs, on time, and no success is claimed`,
    async (t) => {
      const { cwd, ms, code, signal, report, rows } = await shutDown(t, faultThenFlush, {
        args: fault,
      });
      t.is(readFileSync(join(cwd, 'flushed'), 'utf8'), 'saved');
      t.true(ms < fault.timeout + 500, `gone after ${ms} ms`);
      const status = STATUSES[fault.name] ?? 'timeout';
      t.like(rows, { fault: { status }, flush: { status: 'ok', attempts: 1 } });
      t.is(report.exitCode, status === 'timeout' ? 124 : 1);
      t.is(code ?? signal, fault.isNative && !HAS_EXECVE ? 'SIGKILL' : report.exitCode);
    },
  );
}

async function faultThenSignal({ createShutdown, faults, log, args: { name, timeout, flush } }) {
  const shutdown = createShutdown({ timeout });
  shutdown.register(faults, { name: 'flush', ...flush, data: 'saved' });
  const fault = (await import(faults))[name];
  await shutdown.ready();
  setInterval(() => {}, 1e6);
  log('ready');
  fault(timeout);
}

for (const { title, name } of MATRIX.filter(({ where }) => where === 'before')) {
  timed(
    `a main thread that ${title}: the flush runs, on time, and no success is claimed`,
    async (t) => {
      const args = { ...FLUSHES[1], name, timeout: 3000 };
      const { cwd, ms, code, signal, report } = await shutDown(t, faultThenSignal, {
        args,
        isService: false,
      });
      t.is(readFileSync(join(cwd, 'flushed'), 'utf8'), 'saved');
      t.true(ms < args.timeout + 500, `gone after ${ms} ms`);
      t.like(report, { exitCode: 124, reason: { signal: 'SIGTERM' } });
      t.is(code ?? signal, name === 'blocksInPbkdf2' ? 'SIGKILL' : 124);
    },
  );
}
