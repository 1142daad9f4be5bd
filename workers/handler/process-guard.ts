// A thread in each isolated child. Whatever the handler is doing to the child's main thread, this
// one ends the process group when the parent is gone, and tells the parent where the handler is.
import { LIFELINE_FD } from '../../src/executors/protocol.js';
import { workerThreads } from '../../src/runtime/builtins.js';
import { connectInspector, evaluateIn, readStack } from '../../src/runtime/inspector.js';

const lifeline = new (process.getBuiltinModule('node:net').Socket)({ fd: LIFELINE_FD });

lifeline.on('error', () => {}); // 'close' follows.
lifeline.on('close', () => {
  process.kill(process.platform === 'win32' ? process.pid : -process.pid, 'SIGKILL');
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
