// The folder that an application writes to, and what is found there afterwards.
import { chmodSync, existsSync, mkdtempSync, readdirSync, readFileSync } from 'node:fs';
import { gunzipSync } from 'node:zlib';
import { read } from './shell.js';

export function makeOutput() {
  const folder = mkdtempSync('/srv/out-');
  chmodSync(folder, 0o777);
  return folder;
}

export const isReady = (folder) => existsSync(`${folder}/ready`);

export function readOutput(folder) {
  const files = existsSync(folder) ? readdirSync(folder) : [];
  const events = files
    .filter((file) => file.endsWith('.gz'))
    .flatMap((file) => JSON.parse(gunzipSync(readFileSync(`${folder}/${file}`))));
  const saved = new Set(events.map(({ url }) => url)).size;
  return {
    wasReady: isReady(folder),
    tasks: Number(read(`${folder}/ready`)),
    saved,
    doubled: events.length - saved,
    unlocked: read(`${folder}/unlocked`),
  };
}

/** The exit code in the first report that `text` has, or null. */
export function findReportedCode(text = '') {
  const line = text.split('\n').find((one) => one.startsWith('{"version"'));
  return line ? JSON.parse(line).exitCode : null;
}
