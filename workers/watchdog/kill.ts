import { restoreStdio } from '../../src/runtime/restore-stdio.js';

/** Ends the process from a worker thread, which has neither `process.exit` nor `process.abort`. */
export function killProcess(): void {
  restoreStdio();
  process.kill(process.pid, 'SIGKILL');
  if (process.pid !== 1) return;
  // PID 1 ignores even SIGKILL from within. A real fault ends it, and V8 has one on offer.
  process.getBuiltinModule('node:v8').setFlagsFromString('--expose-trigger-failure');
  process.getBuiltinModule('node:vm').runInNewContext('triggerCheckFalse()');
}
