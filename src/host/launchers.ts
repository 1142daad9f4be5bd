// Launchers that ask a process to stop by other means than a signal.
import type { Cause } from '../plan/types.js';

/** Returns what removes the listeners. */
export function listenToLaunchers(deliver: (cause: Cause) => void): () => void {
  if (!process.send) return () => {};
  const announce = (event: string): void =>
    deliver({ reason: { type: 'event', event }, trigger: event });

  const onMessage = (message: unknown): void => {
    if (message === 'shutdown') announce('message');
  };
  // pm2 exports its options. Listening keeps the channel open, so it is done for pm2 alone.
  if (process.env.shutdown_with_message === 'true') process.prependListener('message', onMessage);

  // A cluster worker whose primary has died, as at a Ctrl+C, calls process.exit(0) at once.
  const { worker } = process.getBuiltinModule(
    'node:cluster',
  ) as unknown as import('node:cluster').Cluster;
  const onDisconnect = (): void => {
    if (!worker || worker.exitedAfterDisconnect) return;
    worker.exitedAfterDisconnect = true;
    announce('disconnect');
  };
  worker?.prependListener('disconnect', onDisconnect);

  return () => {
    process.off('message', onMessage);
    worker?.off('disconnect', onDisconnect);
  };
}
