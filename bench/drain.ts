// What `drain` and its rivals lose in a restart with no proxy to retry, and what it costs before.
import { readdirSync, readFileSync } from 'node:fs';
import { connect } from 'node:net';
import { setTimeout as sleep } from 'node:timers/promises';
import { Program } from '../src/cli/launch.js';
import { Load } from '../src/cli/load.js';
import { percentile } from '../src/cli/summary.js';
import { settleBy, clock } from '../src/runtime/clock.js';
import { judge, judgeRatio, noteNoise, printTable } from './tables.js';
import { program, shuffle } from './trials.js';

const LIBRARIES = ['server.close()', 'http-terminator', 'terminus', 'drain', 'drain, delay: 200'];
const WARM_BURSTS = 8;
const BURSTS = 20;
const BURST_MS = 80;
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

/** CPU time over many short bursts, in a random order, is far steadier than throughput. */
export async function measureIdleCost(rounds: number): Promise<void> {
  const costs = { bare: [] as number[], again: [] as number[], drained: [] as number[] };
  for (let round = 0; round < rounds; round++) {
    // Each round has new processes, since V8 does not compile the same code the same way twice.
    const trials = [];
    for (const name of shuffle(['bare', 'again', 'drained'] as const))
      trials.push({ name, ...(await startServer(name === 'drained' ? 'drain' : 'no drain')) });
    for (let burst = -WARM_BURSTS; burst < BURSTS; burst++) {
      for (const { name, server, port } of shuffle(trials)) {
        const before = readCpuTime(server.pid);
        const count = await countAnswers(port);
        if (burst >= 0) costs[name].push((readCpuTime(server.pid) - before) / count);
      }
    }
    for (const { server } of trials) server.kill();
  }
  const [bare, again, drained] = Object.values(costs).map((all) => percentile(all, 0.5)) as [
    number,
    number,
    number,
  ];
  judgeRatio('CPU for each request, an idle `drain` / a bare server', drained, bare, 1.03, 'µs');
  noteNoise('that server', bare, again);
}

/** In µs, over all of its threads. */
function readCpuTime(pid?: number): number {
  const read = (task: string): number =>
    Number.parseInt(readFileSync(`/proc/${pid}/task/${task}/schedstat`, 'utf8'));
  return readdirSync(`/proc/${pid}/task`).reduce((sum, task) => sum + read(task), 0) / 1000;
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
  await sleep(BURST_MS);
  for (const socket of sockets) socket.destroy();
  return count;
}
