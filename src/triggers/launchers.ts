// What particular launchers need of a process that is asked to stop.
import type { Cause } from '../plan/types.js';
import { getShare } from '../timing.js';

const IS_UNDER_TSX = process.execArgv.some((word) => /tsx[/\\]dist[/\\]preflight/.test(word));
const TSX_REPEAT_MS = 100;

/**
 * For how long after a trigger the main thread must not be blocked. The `tsx` command can miss the
 * acknowledgement of a signal that went to the whole group. It then sends it again after 30 ms, and
 * kills a process that takes 30 more to answer.
 */
export function findHoldBack({ trigger }: Cause, timeout: number): number {
  const isRepeated = IS_UNDER_TSX && (trigger === 'SIGINT' || trigger === 'SIGTERM');
  return isRepeated ? Math.min(TSX_REPEAT_MS, getShare(timeout)) : 0;
}

/** Hears launchers that use other means than a signal. Returns what removes the listeners. */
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
