import { closeSync, fsyncSync, openSync, renameSync, writeFileSync } from 'node:fs';
import { dirname } from 'node:path';
import { gzipSync } from 'node:zlib';

/** Runs on a worker thread. If it is terminated, `file` is either whole or absent. */
export default function flush({ data: { file, bytes } }) {
  writeFileSync(`${file}.tmp`, gzipSync(bytes), { flush: true });
  renameSync(`${file}.tmp`, file);
  // The rename itself is durable only once the directory is.
  const directory = openSync(dirname(file), 'r');
  fsyncSync(directory);
  closeSync(directory);
}
