// What `drain` and its rivals lose in a restart with no proxy to retry, and what it costs before.
import { connect } from 'node:net';
import { setTimeout as sleep } from 'node:timers/promises';
import { Program } from '../src/cli/launch.js';
import { Load } from '../src/cli/load.js';
import { percentile } from '../src/cli/summary.js';
import { settleBy, clock } from '../src/runtime/clock.js';
import { judge, printTable } from './tables.js';
import { program } from './trials.js';

const LIBRARIES = ['server.close()', 'http-terminator', 'terminus', 'drain', 'drain, delay: 200'];
const NAMES = ['plain', 'drained'] as const;
const CLIENTS = 80;
const LOAD_MS = 300;
/** A server that is still there after this long is killed. */
const GIVE_UP_MS = 8000;

interface Tally {
  answered: number;
  lost: number;
  times: number[];
}

export async function measureRestarts(restarts: number): Promise<void> {
  const tallies = LIBRARIES.map((): Tally => ({ answered: 0, lost: 0, times: [] }));
  for (let round = 0; round < restarts; round++)
    for (const [index, library] of LIBRARIES.entries())
      await restart(library, tallies[index] as Tally);
  printTable(
    [`${restarts} restarts, ${CLIENTS} clients`, 'answered', 'lost', 'SIGTERM to exit'],
    tallies.map(({ answered, lost, times }, index) => [
      `${LIBRARIES[index]}`,
      `${answered}`,
      `${lost}`,
      `${percentile(times, 0.5).toFixed(0)} ms`,
    ]),
  );
  judge(
    'requests that `drain` lost',
    tallies.slice(-2).reduce((sum, { lost }) => sum + lost, 0),
    0,
    '',
  );
}

export async function measureThroughput(rounds: number): Promise<void> {
  const ratios = [];
  for (let round = 0; round < rounds; round++) {
    // Side by side and in short turns, since the machine's speed drifts by more than the difference.
    const [plain, drained] = [await startServer('no drain'), await startServer('drain')];
    const counts = { plain: 0, drained: 0 };
    for (let turn = -4; turn < 8; turn++) {
      for (const name of turn % 2 ? NAMES : NAMES.toReversed())
        counts[name] += (await countAnswers({ plain, drained }[name].port)) * Number(turn >= 0);
    }
    ratios.push(counts.drained / counts.plain);
    for (const { server } of [plain, drained]) server.kill();
  }
  judge('throughput that an idle `drain` costs', 100 * (1 - percentile(ratios, 0.5)), 3, '%');
}

async function startServer(library: string): Promise<{ server: Program; port: number }> {
  const server = new Program(program('server.js', library, 4), false);
  await Promise.race([server.awaitText('\n'), server.exited]);
  return { server, port: Number(/ready on (\d+)/.exec(server.output)?.[1]) };
}

async function restart(library: string, tally: Tally): Promise<void> {
  const { server, port } = await startServer(library);
  const body = '{"type":"click"}';
  const load = new Load({ host: '127.0.0.1', port, path: '/', clients: CLIENTS, body });
  await sleep(LOAD_MS);
  server.signal('SIGTERM');
  load.noteSignal();
  const signalledAt = clock.now();
  const end = await settleBy(signalledAt + GIVE_UP_MS, server.exited);
  tally.times.push(end ? end.at - signalledAt : GIVE_UP_MS);
  server.kill();
  const { answered, lost } = await load.stop();
  tally.answered += answered;
  tally.lost += lost;
}

/** Raw sockets, so that the server is the bottleneck and not its client. */
async function countAnswers(port: number): Promise<number> {
  const ask = 'GET / HTTP/1.1\r\nHost: x\r\n\r\n';
  let count = 0;
  const sockets = Array.from({ length: 32 }, () => {
    const socket = connect(port, '127.0.0.1').on('error', () => {});
    socket.on('data', () => socket.write(ask) && count++).write(ask);
    return socket;
  });
  await sleep(250);
  for (const socket of sockets) socket.destroy();
  return count;
}
