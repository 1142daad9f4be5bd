import { readdirSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { gunzipSync } from 'node:zlib';

/** Lines are compared as bytes, which latin1 carries through a string unchanged. Blank ones are no events. */
export function splitLines(bytes) {
  return bytes
    .toString('latin1')
    .split(/\r\n|\n|\r/)
    .filter((line) => /[^ \t]/.test(line));
}

/** Compares the events that were acknowledged with those that collectors wrote to `folder`. */
export function audit(acknowledged, folder) {
  const files = readdirSync(folder).filter((name) => name.endsWith('.gz'));
  const written = files.flatMap((name) => splitLines(gunzipSync(readFileSync(join(folder, name)))));
  const counts = new Map();
  for (const event of written) counts.set(event, (counts.get(event) ?? 0) + 1);
  let lost = 0;
  for (const event of acknowledged) {
    const count = counts.get(event);
    if (count) counts.set(event, count - 1);
    else lost++;
  }
  return { files: files.length, written: written.length, lost };
}
