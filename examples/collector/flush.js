import { closeSync, fsyncSync, openSync, renameSync, writeFileSync } from 'node:fs';
import { dirname } from 'node:path';
import { gzipSync } from 'node:zlib';

/** Runs on a worker thread, once for each part. If it is terminated, a file is either whole or absent. */
export default function flush({ data: { prefix, bytes }, part }) {
  const file = `${prefix}-${part}.gz`;
  writeFileSync(`${file}.tmp`, gzipSync(bytes), { flush: true });
  renameSync(`${file}.tmp`, file);
  // The rename itself is durable only once the directory is.
  const directory = openSync(dirname(file), 'r');
  fsyncSync(directory);
  closeSync(directory);
}
