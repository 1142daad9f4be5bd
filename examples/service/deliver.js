// The server imports this for its periodic flush, and lastrites runs it on a thread for the last one.
import { randomUUID } from 'node:crypto';
import { closeSync, fsyncSync, openSync, renameSync, writeFileSync } from 'node:fs';
import { readdir, readFile, rm } from 'node:fs/promises';
import { basename, join } from 'node:path';
import { promisify } from 'node:util';
import { gzip } from 'node:zlib';
import { log } from './log.js';

const SINK_TIMEOUT_MS = 2000;

/** Resolves once the sink or the spool has every batch. */
export default async function deliver({ data: { sink, spool, batches } }) {
  const results = await Promise.allSettled(
    batches.map(async ([key, lines]) => {
      const body = await promisify(gzip)(Buffer.concat(lines));
      if (!(await send(sink, key, body))) save(spool, key, body);
    }),
  );
  const failure = results.find(({ status }) => status === 'rejected');
  if (failure) throw failure.reason;
}

/** Sends what this process or an earlier one has spooled, until the sink fails to confirm one. */
export async function resendSpool(sink, spool) {
  for (const name of await readdir(spool)) {
    if (!name.endsWith('.gz')) continue;
    const file = join(spool, name);
    if (!(await send(sink, basename(name, '.gz'), await readFile(file)))) return;
    await rm(file, { force: true });
  }
}

/** Resolves with whether the sink confirmed the batch. If it did not, it may still have it. */
async function send(sink, key, body) {
  try {
    const response = await fetch(sink, {
      method: 'POST',
      headers: { 'Content-Type': 'text/plain', 'Content-Encoding': 'gzip', 'Idempotency-Key': key },
      body,
      redirect: 'error', // Following one would turn the POST into a GET.
      signal: AbortSignal.timeout(SINK_TIMEOUT_MS),
    });
    await response.arrayBuffer();
    if (!response.ok) throw new Error(`The sink answered ${response.status}.`);
    return true;
  } catch (error) {
    log('not confirmed', { key, error });
    return false;
  }
}

/** Synchronous, so that the exit cannot come in the middle. The file is whole, or absent. */
function save(spool, key, body) {
  const temporary = join(spool, `${randomUUID()}.tmp`);
  writeFileSync(temporary, body, { flush: true });
  renameSync(temporary, join(spool, `${key}.gz`));
  // The rename itself is durable only once the folder is.
  const folder = openSync(spool, 'r');
  fsyncSync(folder);
  closeSync(folder);
  log('spooled', { key });
}
