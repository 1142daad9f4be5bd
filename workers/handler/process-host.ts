// The main file of a child under `isolate: 'process'`.
import { decodeRequest, EXIT_LISTENERS_POSITION } from '../../src/executors/child-files.js';
import {
  ChildFd,
  IGNORED_SIGNALS,
  type ChildMessage,
  type HostRequest,
  type Reply,
  type StandbyRequest,
} from '../../src/executors/protocol.js';
import { crashWith } from '../../src/executors/runner.js';
import { fs } from '../../src/runtime/builtins.js';
import { clock } from '../../src/runtime/clock.js';
import { describeError } from '../../src/runtime/error-info.js';
import { tryCall } from '../../src/runtime/errors.js';
import { isInsideHost, markAsHost } from '../../src/runtime/host-mark.js';
import { escapeText } from '../../src/runtime/output.js';
import { killGroup } from '../../src/runtime/kill-group.js';
import { DeathPlan } from './after-death.js';
import { replaceStreams } from './child-output.js';
import { Guard } from './guard.js';
import { watchForLeftovers } from './leftovers.js';
import { copyResult, copyResultsTo, saveHeldParts, serve } from './serve.js';

let guard: Guard;
let isServing = false;

// Loaded anywhere else, as by a bundler, this file does nothing.
if (require.main === module && process.send && isInsideHost()) start();

function start(): void {
  markAsHost();
  const cells = new Int32Array(new SharedArrayBuffer(8));
  const deathPlan = new DeathPlan(cells);
  replaceStreams();
  guard = new Guard(cells);
  copyResultsTo((copy) => saveLine(copy, 0));
  for (const signal of IGNORED_SIGNALS) process.on(signal, () => {});
  // A handler that ends this process must not leave its subprocesses behind.
  process.on('exit', () => (process.connected ? guard.order('collect') : endGroup()));
  watchForLeftovers();

  // No handler code runs until the guard is up.
  void guard.started.then(() => send({ status: 'ok', endedAt: clock.now() }));
  process.on('uncaughtException', (error) => {
    if (!isServing) {
      send({ crash: describeError(error) });
      process.exit(1);
    }
    const crash = crashWith(describeError(error));
    copyResult(crash);
    answer(crash);
  });
  process.on(
    'message',
    (request: HostRequest | StandbyRequest | { type: 'finish' } | { type: 'end' }) => {
      if (request.type === 'end') return killGroup(process.pid);
      if (request.type === 'finish') return saveAndReply();
      if (request.type === 'standby')
        return deathPlan.standBy({ ...request, run: decodeRequest(request.run, ChildFd.data) });
      if (request.type === 'run') deathPlan.noteRun(request);
      isServing = true;
      void serve(request.type === 'run' ? decodeRequest(request, ChildFd.data) : request).then(
        (reply) => {
          // Under `afterDeath`, loading is not what keeps an orphan alive.
          if (request.type === 'load' && !process.connected) return;
          answer(reply);
        },
      );
    },
  );
  // 'disconnect' comes after all of the parent's messages.
  const onOrphaned = (): void => void guard.started.then(() => runAfterDeath(deathPlan));
  if (process.connected) process.once('disconnect', onOrphaned);
  else onOrphaned();
}

function runAfterDeath(deathPlan: DeathPlan): void {
  const request = deathPlan.createRequest();
  if (!request) return isServing ? undefined : endGroup();
  isServing = true;
  void serve(request).then(answer);
}

function saveAndReply(): void {
  const result = saveHeldParts();
  saveLine(result, EXIT_LISTENERS_POSITION);
  send(result);
}

/** There is no file where the parent could make none. */
function saveLine(value: object, position: number): void {
  // Whoever reads the line may kill this process at once.
  guard.order('collect');
  tryCall(() => fs.writeSync(ChildFd.result, `${JSON.stringify(value)}\n`, position));
}

function answer(reply: Reply): void {
  isServing = false;
  if (process.connected) return send(reply);
  if (reply.error)
    process.stderr.write(
      `lastrites: a handler failed after the application's death: ${escapeText(reply.error.message)}\n`,
    );
  endGroup();
}

/** For when the parent is gone: writes out the remaining output, and kills this process's group. */
function endGroup(): void {
  guard.order('deliver');
  killGroup(process.pid);
}

function send(reply: ChildMessage['lastrites']): void {
  guard.order('collect');
  const message: ChildMessage = { lastrites: reply };
  process.send?.(message, undefined, undefined, () => {});
}
