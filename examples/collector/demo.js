// npm start [-- <file>]: fills the collector, stops it with SIGTERM, and checks what it saved.
import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { mkdtempSync, readFileSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join, resolve } from 'node:path';
import { createInterface } from 'node:readline';
import { fileURLToPath } from 'node:url';
import { audit, splitLines } from './read-back.js';

const BATCH = 1000;
const EXPLANATIONS = {
  0: 'every handler succeeded',
  1: 'a handler failed',
  124: 'a handler timed out. That is the runaway, as intended; the code says so even though the flush succeeded',
};

const events = process.argv[2] ? readEvents(process.argv[2]) : makeEvents(100_000);
const folder = mkdtempSync(join(tmpdir(), 'lastrites-collector-'));
const service = spawn(process.execPath, [fileURLToPath(new URL('./server.js', import.meta.url))], {
  env: { ...process.env, PORT: '0', OUT_DIR: folder, RUNAWAY: '1' },
  stdio: ['ignore', 'pipe', 'inherit'],
});
const exited = once(service, 'exit');
process.on('exit', () => {
  service.kill('SIGKILL');
  rmSync(folder, { recursive: true, force: true });
});
for (const signal of ['SIGINT', 'SIGTERM']) process.on(signal, () => process.exit(130));

const [line] = await Promise.race([once(createInterface(service.stdout), 'line'), exited]);
const port = /listening on (\d+)/.exec(line)?.[1];
if (!port) fail('The collector did not start.');
console.log(`Posting ${count(events.length)} events to the collector on port ${port}.`);
const acknowledged = [];
for (let start = 0; start < events.length; start += BATCH) {
  const batch = events.slice(start, start + BATCH);
  const body = Buffer.from(batch.join('\n'), 'latin1');
  const { ok } = await fetch(`http://127.0.0.1:${port}/events`, { method: 'POST', body });
  if (ok) acknowledged.push(...batch);
}

console.log(
  `${count(acknowledged.length)} were acknowledged, and are only in its memory. Sending SIGTERM.\n`,
);
service.kill('SIGTERM');
const [code, signal] = await exited;
const { files, written, lost } = audit(acknowledged, folder);
console.log(`\nThe collector exited ${code ?? signal}: ${EXPLANATIONS[code] ?? 'it was killed'}.`);
console.log(`Read back ${count(written)} events from ${files} files: ${count(lost)} lost.`);
process.exitCode = lost === 0 && acknowledged.length === events.length ? 0 : 1;

function makeEvents(length) {
  return Array.from({ length }, (_, id) =>
    JSON.stringify({ id, type: 'click', value: Math.random() }),
  );
}

function readEvents(name) {
  let bytes;
  try {
    // npm runs scripts in the package's folder, and notes where the user was.
    bytes = readFileSync(resolve(process.env.INIT_CWD ?? '.', name));
  } catch (error) {
    fail(
      `Cannot read ${JSON.stringify(name)} (${error.code}). Name a text file with one event per line.`,
    );
  }
  // In UTF-16 a line break is two bytes, so such a file is sent as UTF-8.
  const encoding = { fffe: 'utf-16le', feff: 'utf-16be' }[bytes.toString('hex', 0, 2)];
  const lines = splitLines(encoding ? Buffer.from(new TextDecoder(encoding).decode(bytes)) : bytes);
  return lines.length > 0
    ? lines
    : fail(`${JSON.stringify(name)} has no lines. Put one event on each.`);
}

function count(number) {
  return number.toLocaleString('en-US');
}

function fail(message) {
  console.error(message);
  process.exit(2);
}
