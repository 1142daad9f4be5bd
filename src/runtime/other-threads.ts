// Whether the application has worker threads of its own. The exit joins those too, and Node has no
// list of them.
import type { Worker } from 'node:worker_threads';

const others = new Set<Worker>();
/** The id of the first thread that we saw start. Ids count up from 1. */
let firstId: number | undefined;
let isWatching = false;

/** Call it before a thread of ours starts. */
export function watchThreads(): void {
  if (isWatching) return;
  isWatching = true;
  process.getBuiltinModule('node:diagnostics_channel').subscribe('worker_threads', (message) => {
    const { worker } = message as { worker: Worker };
    firstId ??= worker.threadId;
    others.add(worker.once('exit', () => others.delete(worker)));
  });
}

export function markAsOurThread(worker: Worker): Worker {
  others.delete(worker);
  return worker;
}

export function mayHaveOtherThreads(): boolean {
  return others.size > 0 || (firstId ?? 1) > 1;
}
