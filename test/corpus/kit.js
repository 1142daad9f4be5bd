// What an entry's functions are given. A copy of this file lies beside each program, so that `load`
// finds the packages of test/integration. Node's modules are loaded on use, since every thread and
// child of every program would otherwise pay for all of them.
import { once } from 'node:events';
import fs from 'node:fs';
import { createRequire } from 'node:module';
import { setTimeout as sleep } from 'node:timers/promises';

const require = createRequire(import.meta.url);
const PEER_PORT = Number(process.env.PEER_PORT);

/** The read-back counts a line only if it is whole, and only once. */
const line = (id) => `line ${id} ${'.'.repeat(80)} end\n`;
const lines = (count, prefix = '') => Array.from({ length: count }, (_, id) => line(prefix + id));
const text = (count, prefix) => lines(count, prefix).join('');
/** Adds a number of this name to what the program delivered. */
const mark = (name) => fs.appendFileSync('marks', `${name}\n`);

export const kit = {
  fs,
  once,
  sleep,
  line,
  lines,
  text,
  mark,
  load: (name) => import(name),
  peer: { port: PEER_PORT, host: '127.0.0.1' },
  peerUrl: `http://127.0.0.1:${PEER_PORT}`,

  /** Marks each of the named facts that is true. */
  markTrue(facts) {
    for (const [name, isTrue] of Object.entries(facts)) if (isTrue) mark(name);
  },

  /** Starts the server, has the peer send it a request, and resolves with the event's arguments. */
  async visit(server, event = 'request') {
    await once(server.listen(0, '127.0.0.1'), 'listening');
    fs.writeSync(3, `visit ${server.address().port}\n`);
    return once(server, event);
  },

  /** Starts a subprocess that takes 100 ms to save its state on SIGTERM. */
  async startSaver(spawn = require('node:child_process').spawn) {
    const script = `trap 'sleep 0.1; echo saved >> marks; exit' TERM; echo; sleep 20 >&- 2>&- & wait`;
    const child = spawn('sh', ['-c', script]);
    await once(child.stdout, 'data');
    // In an object, because execa's child is a promise.
    return { child };
  },
};

for (const [name, get] of Object.entries({
  cp: () => require('node:child_process'),
  crypto: () => require('node:crypto'),
  finished: () => require('node:stream/promises').finished,
  http: () => require('node:http'),
  net: () => require('node:net'),
  pipeline: () => require('node:stream/promises').pipeline,
  stream: () => require('node:stream'),
  zlib: () => require('node:zlib'),
}))
  Object.defineProperty(kit, name, { get });
