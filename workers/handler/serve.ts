// What a thread and a child process have in common: loading a module and running its handler.
import { invoke } from '../../src/executors/invoke.js';
import type { HostRequest, Reply } from '../../src/executors/protocol.js';
import { reviveReason } from '../../src/plan/reason.js';
import type { Signature } from '../../src/plan/types.js';
import type { Call, Result } from '../../src/run/ports.js';
import { timers } from '../../src/runtime/builtins.js';
import { clock } from '../../src/runtime/clock.js';
import { describeError } from '../../src/runtime/error-info.js';
import type { Fd } from '../../src/runtime/output.js';
import { loadExport } from './load.js';

export async function serve(request: HostRequest): Promise<Reply> {
  try {
    const fn = await loadExport(request.module);
    if (request.type === 'load') return { status: 'ok', endedAt: clock.now() };
    return await run(fn, request.signature, { ...request, reason: reviveReason(request.reason) });
  } catch (error) {
    return { status: 'failed', error: describeError(error), endedAt: clock.now() };
  }
}

/** Runs a handler that does nothing, so that V8 has compiled this path before it is in a hurry. */
export function warmUp(): Promise<Reply> {
  const deadline = clock.now() + 60_000;
  return run(async () => {}, 'context', {
    reason: { type: 'manual' },
    attempt: 1,
    deadline,
    data: undefined,
  });
}

async function run(
  fn: Parameters<typeof invoke>[0],
  signature: Signature,
  call: Call & { data: unknown },
): Promise<Reply> {
  const resources = process.getActiveResourcesInfo().length;
  let abort: (() => void) | undefined;
  const cancel = clock.at(call.deadline, () => abort?.());
  const { status, error, endedAt } = await new Promise<Result>((resolve) => {
    abort = invoke(fn, signature, call, resolve);
  });
  cancel();
  // A rejection that the handler left unhandled surfaces in this turn, and so counts against it.
  await new Promise((resolve) => timers.setImmediate(resolve));
  return { status, error, endedAt, isSpent: process.getActiveResourcesInfo().length > resources };
}

/**
 * Hands all that is written to stdout and stderr to `write` at once. Left alone, the streams hold
 * output back until the event loop turns, which for a handler that is about to be killed is never.
 */
export function redirectOutput(write: (fd: Fd, chunk: string | Uint8Array) => void): void {
  for (const [fd, stream] of [
    [1, process.stdout],
    [2, process.stderr],
  ] as const) {
    stream._writev = undefined;
    stream._write = (chunk: string | Uint8Array, encoding, done) => {
      const isText = typeof chunk === 'string' && /^utf-?8$/i.test(encoding);
      // A small Buffer is a view of a shared one, all of which would be cloned.
      write(
        fd,
        isText
          ? chunk
          : new Uint8Array(typeof chunk === 'string' ? Buffer.from(chunk, encoding) : chunk),
      );
      done();
    };
  }
}
