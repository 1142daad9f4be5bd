// A thread in each isolated child. Whatever the handler is doing to the child's main thread, this
// one collects its output, tells the parent where it is, and ends the process group when the parent
// is gone or may not signal it. It is built into process-host as a string, so no tool can load it anywhere else.
import {
  ChildFd,
  END_GROUP,
  GuardCell,
  OUTPUT_WAITING,
  type GuardData,
  type GuardOrder,
} from '../../src/executors/protocol.js';
import { Spool } from '../../src/executors/spool.js';
import { workerThreads } from '../../src/runtime/builtins.js';
import { clock } from '../../src/runtime/clock.js';
import { DirectOutput } from '../../src/runtime/direct-output.js';
import { connectInspector, evaluateIn } from '../../src/runtime/inspector.js';
import { readStack } from '../../src/runtime/read-stack.js';
import { killGroup } from '../../src/runtime/kill-group.js';
import { ABORT_GRACE_MS, SHORT_WAIT_MS } from '../../src/timing.js';
import { OutputCollector } from './output-collector.js';

const { cells, hasSpools } = workerThreads.workerData as GuardData;
const lifeline = new (process.getBuiltinModule('node:net').Socket)({ fd: ChildFd.lifeline });
const spools = hasSpools ? ([1, 2] as const).map((fd) => new Spool(ChildFd.spool[fd], fd)) : [];
const direct = new DirectOutput({}, ChildFd.own);
let isOrphan = false;

const collectors = spools.map(
  (spool) =>
    new OutputCollector(ChildFd.readEnd[spool.fd], spool, () => {
      if (isOrphan) spool.relay(direct);
      else if (lifeline.writableLength === 0) lifeline.write(OUTPUT_WAITING);
    }),
);

lifeline.on('error', () => {}); // 'close' follows.
lifeline.on('close', () => {
  isOrphan = true;
  const ms = Atomics.load(cells, GuardCell.afterDeathMs);
  if (ms === 0) void endGroup();
  else clock.at(clock.now() + ms + ABORT_GRACE_MS, () => void endGroup());
});
lifeline.on('data', (bytes: Buffer) => {
  if (bytes.includes(END_GROUP)) return killGroup(process.pid);
  const session = connectInspector();
  if (!session) return;
  void readStack(evaluateIn(session)).then((stack) => {
    session.disconnect();
    if (stack) lifeline.write(stack);
  });
});
workerThreads.parentPort?.on('message', (order: GuardOrder) => void obey(order));
workerThreads.parentPort?.postMessage('ready');

async function obey({ type, number }: GuardOrder): Promise<void> {
  if (type === 'deliver') await deliver(Infinity);
  else for (const collector of collectors) collector.catchUp();
  Atomics.store(cells, GuardCell.done, number);
  Atomics.notify(cells, GuardCell.done);
}

async function endGroup(): Promise<void> {
  await deliver(clock.now() + SHORT_WAIT_MS).finally(() => killGroup(process.pid));
}

function deliver(limit: number): Promise<void> {
  for (let isAll = false; !isAll;) {
    isAll = collectors.map((collector) => collector.catchUp()).every(Boolean);
    for (const spool of spools) spool.relayRest(direct);
  }
  return direct.drain(limit);
}
