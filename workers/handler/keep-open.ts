import type { Writable } from 'node:stream';

/**
 * For a module's stdout and stderr. Like a main thread's on a file, they can still be written to after
 * a pipeline has ended or destroyed them.
 */
export function keepOpen(stream: Writable): Writable {
  const end = (...args: unknown[]): Writable => {
    const callback = typeof args.at(-1) === 'function' && (args.pop() as () => void);
    if (callback) stream.once('finish', callback);
    stream.write((args[0] ?? '') as string, args[1] as BufferEncoding, () => {
      stream.emit('finish');
      destroy();
    });
    return stream;
  };
  const destroy = (): Writable => {
    process.nextTick(() => stream.emit('close'));
    return stream;
  };
  return Object.assign(stream, { end, destroy });
}
