import { restoreStdio } from '../../src/runtime/restore-stdio.js';

/** Ends the process from a worker thread, which has neither `process.exit` nor `process.abort`. */
export function killProcess(): void {
  restoreStdio();
  process.kill(process.pid, 'SIGKILL');
  if (process.pid !== 1) return;
  // PID 1 ignores even a SIGKILL from its own namespace. This fails one of V8's internal checks,
  // which aborts the process.
  process.getBuiltinModule('node:v8').setFlagsFromString('--expose-trigger-failure');
  process.getBuiltinModule('node:vm').runInNewContext('triggerCheckFalse()');
}
