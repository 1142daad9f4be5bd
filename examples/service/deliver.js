// The server imports this for its periodic flush, and lastrites runs it on a thread for the last one.
import { randomUUID } from 'node:crypto';
import { closeSync, fsyncSync, mkdirSync, openSync } from 'node:fs';
import { renameSync, rmSync, writeFileSync } from 'node:fs';
import { readdir, readFile, rm } from 'node:fs/promises';
import { basename, join } from 'node:path';
import { promisify } from 'node:util';
import { gzip } from 'node:zlib';
import { log } from './log.js';

const SINK_TIMEOUT_MS = 2000;
/** These are about the batch, so sending it again cannot help. After a 401 or a 429, it can. */
const REJECTIONS = new Set([400, 413, 422]);

/** Resolves once the sink or the spool has every batch. */
export default async function deliver({ data: { sink, spool, batches } }) {
  const results = await Promise.allSettled(
    batches.map(([key, lines]) => deliverBatch(sink, spool, key, lines)),
  );
  const failure = results.find(({ status }) => status === 'rejected');
  if (failure) throw failure.reason;
}

/** Throws if the batch could be neither sent nor spooled. */
export async function deliverBatch(sink, spool, key, lines) {
  const body = await promisify(gzip)(Buffer.concat(lines));
  const status = await send(sink, key, body);
  if (status === undefined) {
    save(spool, key, body);
    log('spooled', { key });
  } else if (REJECTIONS.has(status)) {
    save(spool, key, body);
    moveToRejected(spool, key, status);
  }
}

/** Sends what this process or an earlier one has spooled, until the sink gives no final answer. */
export async function resendSpool(sink, spool) {
  for (const name of await readdir(spool)) {
    if (!name.endsWith('.gz')) continue;
    const key = basename(name, '.gz');
    const status = await send(sink, key, await readFile(join(spool, name)));
    if (status === undefined) return;
    if (REJECTIONS.has(status)) moveToRejected(spool, key, status);
    else await rm(join(spool, name), { force: true });
  }
}

/** Resolves with the status if it is a success or a rejection. If not, the sink may still have the batch. */
async function send(sink, key, body) {
  try {
    const response = await fetch(sink, {
      method: 'POST',
      headers: { 'Content-Type': 'text/plain', 'Content-Encoding': 'gzip', 'Idempotency-Key': key },
      body,
      redirect: 'error', // Following one would turn the POST into a GET.
      signal: AbortSignal.timeout(SINK_TIMEOUT_MS),
    });
    const { ok, status } = response;
    await (ok ? response.arrayBuffer() : response.body?.cancel().catch(() => {}));
    if (!ok && !REJECTIONS.has(status)) throw new Error(`The sink answered ${status}.`);
    return status;
  } catch (error) {
    log('not confirmed', { key, error });
    return undefined;
  }
}

/** Synchronous, so that the exit cannot come in the middle. The file is whole, or absent. */
function save(spool, key, body) {
  const temporary = join(spool, `${randomUUID()}.tmp`);
  try {
    writeFileSync(temporary, body, { flush: true });
    renameSync(temporary, join(spool, `${key}.gz`));
  } finally {
    rmSync(temporary, { force: true });
  }
  syncFolder(spool);
}

/** To have a rejected batch sent again, move it back. */
function moveToRejected(spool, key, status) {
  const rejected = join(spool, 'rejected');
  try {
    mkdirSync(rejected, { recursive: true });
    renameSync(join(spool, `${key}.gz`), join(rejected, `${key}.gz`));
    syncFolder(rejected);
    syncFolder(spool);
    log('rejected', { key, status });
  } catch (error) {
    // The batch is safe in the spool. Throwing would hold up those whose delivery frees a full disk.
    log('rejected, and could not be moved', { key, status, error });
  }
}

/** A rename is durable only once its folder is. */
function syncFolder(path) {
  const folder = openSync(path, 'r');
  try {
    fsyncSync(folder);
  } finally {
    closeSync(folder);
  }
}
