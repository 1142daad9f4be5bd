// A thread in each isolated child. Whatever the handler is doing to the child's main thread, this
// one ends the process group when the parent is gone, and tells the parent where the handler is.
// It is built into process-host as a string, so no tool can load it anywhere else.
import { ChildFd } from '../../src/executors/protocol.js';
import { workerThreads } from '../../src/runtime/builtins.js';
import { clock } from '../../src/runtime/clock.js';
import { connectInspector, evaluateIn, readStack } from '../../src/runtime/inspector.js';
import { ABORT_GRACE_MS } from '../../src/timing.js';
import { killGroup } from '../../src/runtime/kill-group.js';

const cells = workerThreads.workerData as Int32Array;
const lifeline = new (process.getBuiltinModule('node:net').Socket)({ fd: ChildFd.lifeline });

lifeline.on('error', () => {}); // 'close' follows.
lifeline.on('close', () => {
  const ms = Atomics.load(cells, 0);
  if (ms === 0) killGroup(process.pid);
  else clock.at(clock.now() + ms + ABORT_GRACE_MS, () => killGroup(process.pid));
});
lifeline.on('data', () => {
  const session = connectInspector();
  if (!session) return;
  void readStack(evaluateIn(session)).then((stack) => {
    session.disconnect();
    if (stack) lifeline.write(stack);
  });
});
workerThreads.parentPort?.postMessage('ready');
