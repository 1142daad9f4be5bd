// What a thread and a child process have in common: loading a module and running its handler.
import { invoke, type Abort } from '../../src/executors/invoke.js';
import type {
  AttemptId,
  HostRequest,
  Reply,
  ResultCopy,
  RunRequest,
} from '../../src/executors/protocol.js';
import { crashWith, describeDeath } from '../../src/executors/runner.js';
import { reviveReason } from '../../src/plan/reason.js';
import { unseal } from '../../src/plan/payload/seal.js';
import type { ExitListenersResult, Result } from '../../src/run/ports.js';
import { clock, nextTurn } from '../../src/runtime/clock.js';
import { describeError, describeTimeout } from '../../src/runtime/error-info.js';
import { DEFAULT_TIMEOUT } from '../../src/timing.js';
import { awaitWrites, callExitListeners, listExitListeners, watchHandles } from './leftovers.js';
import { loadExport } from './load.js';
import { countFileRequests } from './requests.js';
import { adoptSurroundings } from './surroundings.js';

type Ask = Omit<RunRequest, 'type' | 'module' | 'id'>;

/** The attempt that is running, if one is. */
let current: AttemptId | undefined;
/** The parts whose data the module's `exit` listeners may have yet to save. */
const heldParts: number[] = [];
let saveCopy: ((copy: ResultCopy) => void) | undefined;

/** Has each result copied to where the watchdog can read it, also if the host dies under it. */
export function copyResultsTo(save: (copy: ResultCopy) => void): void {
  saveCopy = save;
  process.on('exit', (code) => copyResult(crashWith(describeDeath(`it exited with code ${code}`))));
}

export function copyResult(result: Result): void {
  if (current) saveCopy?.({ ...current, result });
  current = undefined;
}

export async function serve(request: HostRequest): Promise<Reply> {
  for (const [name, value] of Object.entries(request.env ?? {})) {
    if (value === null) delete process.env[name];
    else process.env[name] = value;
  }
  if (request.type === 'run')
    current = { id: request.id, attempt: request.attempt, part: request.part };
  const reply = await answer(request).catch((error: unknown): Reply => ({
    status: 'failed',
    error: describeError(error),
    endedAt: clock.now(),
    isSpent: request.type !== 'load',
  }));
  copyResult(reply);
  if (request.type === 'run') return reply;
  return { ...reply, hasExitListeners: listExitListeners().length > 0 };
}

/** Runs a handler that does nothing, so that V8 has compiled this path before it is in a hurry. */
export function warmUp(): Promise<Reply> {
  const deadline = clock.now() + 60_000;
  return run(async () => {}, {
    signature: 'context',
    reason: { type: 'manual' },
    attempt: 1,
    part: 0,
    deadline,
    data: undefined,
  });
}

/** Calls the module's `exit` listeners, after its last part. */
export function saveHeldParts(): ExitListenersResult {
  try {
    callExitListeners();
    return { saved: heldParts.splice(0) };
  } catch (error) {
    return { saved: [], error: describeError(error) };
  }
}

async function answer(request: HostRequest): Promise<Reply> {
  const fn = await loadExport(request.module);
  if (request.type !== 'run') return { status: 'ok', endedAt: clock.now() };
  if (request.surroundings) adoptSurroundings(request.surroundings);
  return run(fn, { ...request, data: unseal(request) });
}

async function run(fn: Parameters<typeof invoke>[0], ask: Ask): Promise<Reply> {
  const hasOpenHandles = watchHandles();
  let abort: Abort | undefined;
  const cancel = clock.at(ask.deadline, () => abort?.());
  let { status, error, endedAt } = await new Promise<Result>((resolve) => {
    abort = invoke(fn, ask.signature, { ...ask, reason: reviveReason(ask.reason) }, resolve);
  });
  cancel();
  const wait = (): Promise<boolean> | undefined =>
    status === 'ok' ? awaitWrites(Math.min(ask.deadline, endedAt + DEFAULT_TIMEOUT)) : undefined;
  // On Node 26 a whole write can be over within the next turn, and its chain would not be seen.
  let writes = countFileRequests() > 0 ? wait() : undefined;
  // A rejection that the handler left unhandled surfaces in this turn, and so counts against it.
  await nextTurn();
  writes ??= wait();
  if (writes && !(await writes)) {
    status = 'timeout';
    error = describeTimeout(
      'it returned, but a file or network request that it left did not finish in time',
    );
  }
  const hasListeners = listExitListeners().length > 0;
  const isSpent = hasOpenHandles() || hasListeners;
  // Between two parts, the module goes on living.
  if (ask.part === undefined) callExitListeners();
  else if (hasListeners) heldParts.push(ask.part);
  if (writes || hasListeners) endedAt = clock.now();
  return { status, error, endedAt, isSpent, isHeld: hasListeners && ask.part !== undefined };
}
