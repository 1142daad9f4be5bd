import { spawn } from 'node:child_process';
import { existsSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { PROC } from './proc.js';

const GUARD = 30_000;

/**
 * Starts a command in a process group of its own, which is killed when the test ends. If it is still
 * running after `guard` ms, it is killed then, and unless it `mayHang` the test fails.
 */
export function startChild(t, [file, ...args], { cwd, env, guard = GUARD, mayHang, stdio } = {}) {
  const reportFile = cwd && join(cwd, 'report.json');
  const child = spawn(file, args, {
    cwd,
    detached: true,
    // The traffic goes to loopback, and reading certificates doubles the start-up time of Node 20.
    env: { ...process.env, NODE_EXTRA_CA_CERTS: undefined, ...env },
    stdio: stdio ?? ['ignore', 'pipe', 'pipe'],
  });
  const killGroup = (signal = 'SIGKILL') => {
    try {
      process.kill(-Number(child.pid), signal);
    } catch {
      // It has ended.
    }
  };
  const output = { stdout: '', stderr: '' };
  let hasHung = false;
  const timer = setTimeout(() => {
    hasHung = child.exitCode === null && child.signalCode === null;
    killGroup();
  }, guard);
  t.teardown(() => {
    clearTimeout(timer);
    killGroup();
    if (hasHung && !mayHang)
      throw new Error(`Killed after ${guard} ms: ${[file, ...args].join(' ')}\n${output.stderr}`);
  });

  for (const name of ['stdout', 'stderr']) {
    child[name]?.setEncoding('utf8').on('data', (chunk) => {
      output[name] += chunk;
      child.emit('output');
    });
  }
  let signalledAt = performance.now();
  const closed = new Promise((resolve) => child.on('close', resolve));
  const exited = new Promise((resolve, reject) => {
    child.on('error', reject);
    child.on('exit', (code, signal) =>
      resolve({ code, signal, ms: performance.now() - signalledAt }),
    );
  });
  const done = exited.then(async (exit) => {
    // A subprocess that outlives it can hold the pipes open.
    await Promise.race([closed, sleep(3000, undefined, { ref: false })]);
    const lines = output.stdout.split('\n').filter((line) => line && line !== 'ready');
    const report =
      reportFile && existsSync(reportFile)
        ? JSON.parse(readFileSync(reportFile, 'utf8'))
        : undefined;
    const rows = Object.fromEntries(report?.handlers.map((row) => [row.name, row]) ?? []);
    return { ...exit, ...output, lines, report, rows, cwd };
  });

  return {
    child,
    cwd,
    done,
    exited,
    output,
    killGroup,
    kill(signal = 'SIGTERM') {
      signalledAt = performance.now();
      child.kill(signal);
      return done;
    },
    /** Resolves with the match once either stream shows `pattern`. */
    waitFor: (pattern) =>
      new Promise((resolve, reject) => {
        const check = () => {
          const match = output.stdout.match(pattern) ?? output.stderr.match(pattern);
          if (!match) return;
          child.off('output', check);
          resolve(match);
        };
        child.on('output', check);
        check();
        done.then(
          () => reject(new Error(`Ended before ${pattern}:\n${output.stdout}\n${output.stderr}`)),
          reject,
        );
      }),
  };
}

export function isAlive(pid) {
  try {
    // Without an init to reap it, a dead orphan stays as a zombie.
    return !/\) Z /.test(readFileSync(`${PROC}/${pid}/stat`, 'utf8'));
  } catch {
    return false;
  }
}

/** Polls, for a state that no line of output announces. Resolves with whether it came about. */
export async function eventually(check, limit = 10_000) {
  for (const end = Date.now() + limit; Date.now() < end; await sleep(10))
    if (await check()) return true;
  return false;
}
