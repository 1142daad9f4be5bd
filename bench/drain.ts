// What `drain` and its rivals lose in a restart with no proxy to retry, and what it costs before.
import { Agent, request } from 'node:http';
import { connect } from 'node:net';
import { setTimeout as sleep } from 'node:timers/promises';
import { Program } from '../src/cli/launch.js';
import { percentile } from '../src/cli/summary.js';
import { settleBy, clock } from '../src/runtime/clock.js';
import { judge, printTable } from './tables.js';
import { program } from './trials.js';

const LIBRARIES = ['server.close()', 'http-terminator', 'terminus', 'drain', 'drain, delay: 200'];
const NAMES = ['plain', 'drained'] as const;
const CLIENTS = 80;
const LOAD_MS = 300;
/** No client goes on for longer, whatever the server does. */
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

/** A client that needs a new connection after the signal goes to another replica. */
async function restart(library: string, tally: Tally): Promise<void> {
  const { server, port } = await startServer(library);
  const giveUpAt = clock.now() + GIVE_UP_MS;
  let signalledAt: number | undefined;
  const keepPosting = async (): Promise<void> => {
    const agent = new Agent({ keepAlive: true, maxSockets: 1 });
    while (clock.now() < giveUpAt && (!signalledAt || Object.keys(agent.freeSockets).length > 0)) {
      tally[(await post(port, agent)) ? 'answered' : 'lost']++;
      await sleep(Math.random() * 4);
    }
    agent.destroy();
  };
  const clients = Promise.all(Array.from({ length: CLIENTS }, keepPosting));
  await sleep(LOAD_MS);
  server.signal('SIGTERM');
  signalledAt = clock.now();
  tally.times.push(((await settleBy(giveUpAt, server.exited))?.at ?? giveUpAt) - signalledAt);
  server.kill();
  await clients;
}

function post(port: number, agent: Agent): Promise<boolean> {
  return new Promise((resolve) => {
    request({ host: '127.0.0.1', port, agent, method: 'POST' }, (response) => {
      response
        .on('error', () => resolve(false))
        .on('end', () => resolve(true))
        .resume();
    })
      .on('error', () => resolve(false))
      .end('{"type":"click"}');
  });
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
