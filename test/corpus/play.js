// Runs the program of one cell on one subject, ends it, and says what came of that.
import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { closeSync, openSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { createInterface } from 'node:readline';
import { createProject } from '../helpers/app.js';
import { startPeer } from './peer.js';
import { DEADLINE, EXIT_SIGNAL, writeProgram } from './program.js';
import { readBack } from './read-back.js';
import { openStdout } from './stdout.js';

const START_GUARD = 60_000;
const END_GUARD = DEADLINE + 2000;

/** The process groups of the programs that are running. */
const groups = new Set();
process.on('exit', () => groups.forEach(killGroup));

/**
 * Resolves with `{ delivered, code, time, stderr }`. The code is a number, a signal's name, `'hung'`
 * or `'not ready'`, and the time is from the trigger to the exit.
 */
export async function play(cell, subject) {
  let removeFolder;
  const cwd = createProject(
    { teardown: (remove) => process.on('exit', (removeFolder = remove)) },
    { ...writeProgram(cell), 'subject.js': subject.source },
  );
  const peer = await startPeer(cell.entry.peer);
  const output = openStdout(cell.stdout, join(cwd, 'stdout'));
  const ending = await runToEnd(cell, { cwd, peer, output });
  const [stdout, received] = await Promise.all([output.end(), peer.close()]);
  const stderr = readFileSync(join(cwd, 'stderr'), 'utf8');
  const delivered = readBack(cell.entry, { cwd, stdout, stderr, received });
  process.off('exit', removeFolder);
  removeFolder();
  return { delivered, ...ending, stderr: stderr.slice(0, 2000) };
}

async function runToEnd({ entry, ending }, { cwd, peer, output }) {
  const stderr = openSync(join(cwd, 'stderr'), 'a');
  const child = spawn(process.execPath, ['app.js'], {
    cwd,
    env: { PATH: process.env.PATH, PEER_PORT: peer.port, DO_NOT_TRACK: '1' },
    stdio: ['ignore', output.fd, stderr, 'pipe'],
    detached: true,
  });
  groups.add(child.pid);
  closeSync(output.fd);
  closeSync(stderr);

  let triggeredAt;
  let hasHung = false;
  const giveUp = () => {
    hasHung = true;
    killGroup(child.pid);
  };
  let guard = setTimeout(giveUp, START_GUARD);
  const messages = createInterface({ input: child.stdio[3] }).on('line', async (message) => {
    if (message.startsWith('visit ')) return peer.visit(Number(message.split(' ')[1]));
    clearTimeout(guard);
    guard = setTimeout(giveUp, END_GUARD);
    void output.begin();
    // A closed stdout has been closed by the next turn.
    await new Promise(setImmediate);
    triggeredAt = performance.now();
    child.kill(ending === 'exit' ? EXIT_SIGNAL : (entry.signal ?? 'SIGTERM'));
  });

  const [code, signal] = await once(child, 'exit');
  const time = Math.round(performance.now() - triggeredAt);
  clearTimeout(guard);
  messages.close();
  child.stdio[3].destroy();
  // As in a container, a subprocess that was not waited for gets no more time.
  killGroup(child.pid);
  if (triggeredAt === undefined) return { code: 'not ready', time: 0 };
  return { code: hasHung ? 'hung' : (code ?? signal), time };
}

function killGroup(pid) {
  groups.delete(pid);
  try {
    process.kill(-pid, 'SIGKILL');
  } catch (error) {
    if (error.code !== 'ESRCH') throw error;
  }
}
