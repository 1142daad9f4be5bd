import { renameSync, writeFileSync } from 'node:fs';
import { gzipSync } from 'node:zlib';

export default function save({ data }) {
  // Under another name first, so that a termination cannot leave half a file.
  writeFileSync('events.tmp', gzipSync(JSON.stringify(data)), { flush: true });
  renameSync('events.tmp', 'events.json.gz');
}
