// V8 compiles a function at its first call, and nearly all of a shutdown is first calls: that is
// over half of the main thread's time in a short one. So a warm instance has an empty run made
// ahead of time, which takes about a sixth off a shutdown with nothing to do. The empty run has no
// effects, and is over within one turn of the event loop.
import { createHandler } from '../plan/handler.js';
import { resolveOptions } from '../plan/options.js';
import { timers } from '../runtime/builtins.js';
import { isDebuggable } from '../runtime/inspector.js';
import { hasPendingIo } from '../runtime/pending-io.js';
import { startLibuvPoolIfShort } from '../runtime/task-limit.js';
import { PolicyInstance } from './policy.js';

let isScheduled = false;

export function scheduleWarmUp(): void {
  if (isScheduled) return;
  isScheduled = true;
  startLibuvPoolIfShort();
  timers.setImmediate(() => void warmUp()).unref();
}

async function warmUp(): Promise<void> {
  const settings = resolveOptions({ triggers: [], warm: false, reporter: false });
  const standIn = new PolicyInstance(settings);
  standIn.add(
    createHandler(async () => [hasPendingIo('pool'), isDebuggable()], {}, 'context'),
    false,
  );
  // The hook is created and never enabled, which would slow the application's promises for good.
  process.getBuiltinModule('node:async_hooks').createHook({});
  await standIn.run();
  await standIn.dispose();
}
