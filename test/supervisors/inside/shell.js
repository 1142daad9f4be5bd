// What a shell script would have at hand.
import { execSync } from 'node:child_process';
import { readFileSync } from 'node:fs';
import { setTimeout as sleep } from 'node:timers/promises';

export const sh = (command) => execSync(command, { encoding: 'utf8' }).trim();

/** A file that is not there reads as empty. */
export function read(file) {
  try {
    return readFileSync(file, 'utf8');
  } catch {
    return '';
  }
}

export async function until(what, check, { every = 100, limit = 120_000 } = {}) {
  const deadline = performance.now() + limit;
  while (!(await check())) {
    if (performance.now() > deadline) throw new Error(`Waited ${limit / 1000} s for ${what}.`);
    await sleep(every);
  }
}
