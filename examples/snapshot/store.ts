// Parts are written into `draft/`, and one rename makes that the next `snapshot-<number>/`. So a
// snapshot is whole, or absent. Give each process a folder of its own.
import {
  closeSync,
  existsSync,
  fsyncSync,
  mkdirSync,
  openSync,
  readdirSync,
  readFileSync,
  renameSync,
  rmSync,
  writeFileSync,
} from 'node:fs';
import { join } from 'node:path';
import { gunzipSync, gzipSync } from 'node:zlib';
import type { HandlerContext, PartContext } from 'lastrites';

export interface Part {
  folder: string;
  /** Some of the Map's entries. Text crosses to a thread much faster than objects do. */
  json: string;
}

export interface Commit {
  folder: string;
  size: number;
}

/** Runs on worker threads, once for each part. */
export function write({ data: { folder, json }, part }: PartContext<Part>): void {
  const draft = join(folder, 'draft');
  mkdirSync(draft, { recursive: true });
  writeFileSync(join(draft, `${part}.json.gz`), gzipSync(json), { flush: true });
}

/** Runs once every part is on the disk. */
export function commit({ data: { folder, size } }: HandlerContext<Commit>): void {
  const draft = join(folder, 'draft');
  mkdirSync(draft, { recursive: true }); // An empty Map has no parts.
  writeFileSync(join(draft, 'size'), String(size), { flush: true });
  syncFolder(draft);
  const last = listSnapshots(folder).at(-1) ?? 0;
  renameSync(draft, join(folder, `snapshot-${last + 1}`));
  tidy(folder);
}

/** The newest snapshot. A damaged one throws, since an empty Map would be saved in its place. */
export function restore<Key, Value>(folder: string): Map<Key, Value> {
  const map = new Map<Key, Value>();
  const last = listSnapshots(folder).at(-1);
  if (last === undefined) return map;
  const snapshot = join(folder, `snapshot-${last}`);
  const size = JSON.parse(readFileSync(join(snapshot, 'size'), 'utf8')) as number;
  for (let part = 0; map.size < size; part++) {
    const json = gunzipSync(readFileSync(join(snapshot, `${part}.json.gz`))).toString();
    for (const [key, value] of JSON.parse(json) as [Key, Value][]) map.set(key, value);
  }
  return map;
}

/** Removes older snapshots, and the draft of a process that did not finish. Call it at the start. */
export function tidy(folder: string): void {
  mkdirSync(folder, { recursive: true });
  syncFolder(folder); // The newest snapshot has to be on the disk before an older one goes.
  const older = listSnapshots(folder).slice(0, -1);
  for (const name of ['draft', ...older.map((number) => `snapshot-${number}`)])
    rmSync(join(folder, name), { recursive: true, force: true });
}

/** Their numbers, in ascending order. */
function listSnapshots(folder: string): number[] {
  return (existsSync(folder) ? readdirSync(folder) : [])
    .flatMap((name) => /^snapshot-(\d+)$/.exec(name)?.[1] ?? [])
    .map(Number)
    .toSorted((a, b) => a - b);
}

/** After a power cut, a file's name is there only if its folder was synced too. */
function syncFolder(folder: string): void {
  if (process.platform === 'win32') return; // Node cannot sync a folder there.
  const fd = openSync(folder, 'r');
  try {
    fsyncSync(fd);
  } finally {
    closeSync(fd);
  }
}
