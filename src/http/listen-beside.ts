import type { EventEmitter } from 'node:events';

/** Listens only while somebody else does: for some events, a server acts on whether anybody listens. */
export function listenBeside(
  emitter: EventEmitter,
  name: string,
  listener: (...args: never[]) => void,
): void {
  const ours = listener as (...args: unknown[]) => void;
  const attach = (): void => {
    if (emitter.listenerCount(name, ours) === 0) emitter.prependListener(name, ours);
  };
  if (emitter.listenerCount(name) > 0) attach();
  emitter.on('newListener', (added, theirs) => added === name && theirs !== ours && attach());
  emitter.on('removeListener', (removed) => {
    if (removed === name && emitter.listenerCount(name) === 1) emitter.off(name, ours);
  });
}
