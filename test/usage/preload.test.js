// The recipe for a program that you do not own, against generated programs that run with it and without.
import fc from 'fast-check';
import { readLines } from '../helpers/app.js';
import { readSnippets, startSource } from '../helpers/docs.js';
import test from '../helpers/test.js';

const FILES = {
  'shutdown.js': readSnippets('docs/recipes.md', 'A program that you do not own')[0],
  'flush.js': `import { appendFileSync } from 'node:fs';
    export default ({ data }) => appendFileSync('appended', JSON.stringify(data) + '\\n');`,
};

const WORK = {
  timer: 'await sleep(20)',
  file: "await fs.promises.writeFile('out', 'text')",
  gzip: "await pipeline([Buffer.alloc(1e6)], zlib.createGzip(), fs.createWriteStream('out.gz'))",
  child: "await once(cp.spawn('true'), 'close')",
  worker: "await once(new Worker('', { eval: true }), 'exit')",
  'a rejection that it survives': `process.once('unhandledRejection', () => note('rejected'));
    void Promise.reject(new Error('floating')); await sleep(5)`,
  'a throw that it survives': `process.once('uncaughtException', () => note('thrown'));
    await new Promise((resolve) => setTimeout(() => JSON.parse(setTimeout(resolve) && '{')))`,
  'a reload': `const reloaded = once(process, 'SIGHUP'); process.kill(process.pid, 'SIGHUP'); await reloaded`,
};
const ENDS = {
  'runs out of work': 'holder.close()',
  'sets a code': 'process.exitCode = 4; holder.close()',
  'exits 0': 'process.exit(0)',
  'exits 3': 'process.exit(3)',
  throws: "setTimeout(() => JSON.parse('{'))",
  rejects: "void Promise.reject(new Error('fatal'))",
  'raises the signal': 'process.removeAllListeners(SIGNAL).kill(process.pid, SIGNAL)',
  'exits if it is alone': 'process.listenerCount(SIGNAL) === OWN && process.exit(0)',
};

const steps = fc.array(fc.constantFrom(...Object.keys(WORK)), { maxLength: 3 });
const programs = fc.record({
  before: steps,
  during: steps,
  signal: fc.constantFrom('SIGINT', 'SIGTERM'),
  /** What leads to its end: itself, a signal that it does not listen for, or a listener. */
  way: fc.constantFrom('itself', 'unheard', 'on', 'once', 'prependListener', 'prependOnceListener'),
  end: fc.constantFrom(...Object.keys(ENDS)),
  beforeExit: fc.constantFrom(undefined, 0, 2),
  hasExitListener: fc.boolean(),
});

function write({ before, during, signal, way, end, beforeExit, hasExitListener }) {
  const work = (names) => names.map((name) => `{ ${WORK[name]}; note('${name}') }`).join('\n');
  const finish = `async () => { ${work(during)}; note('ending'); ${ENDS[end]} }`;
  const isOwn = way === 'itself' || way === 'unheard';
  return `import cp from 'node:child_process';
    import { once } from 'node:events';
    import fs from 'node:fs';
    import net from 'node:net';
    import { pipeline } from 'node:stream/promises';
    import { setTimeout as sleep } from 'node:timers/promises';
    import { Worker } from 'node:worker_threads';
    import zlib from 'node:zlib';
    const SIGNAL = '${signal}';
    const OWN = ${Number(!isOwn && !/once/i.test(way))};
    globalThis.events = [];
    const note = (text) => events.push(text) && fs.writeSync(1, text + '\\n');
    const holder = net.createServer().listen('socket');
    let batches = ${beforeExit};
    if (batches >= 0) process.on('beforeExit', () => (batches-- ? sleep(10, 'sent').then(note) : note('idle')));
    if (${hasExitListener}) process.on('exit', (code) => fs.writeSync(1, 'exit ' + code + '\\n'));
    ${work(before)}
    ${isOwn ? '' : `process.${way}(SIGNAL, ${finish});`}
    ${way === 'itself' ? `void (${finish})();` : "fs.writeSync(1, 'ready\\n');"}`;
}

async function run(t, spec, flags) {
  const app = startSource(t, write(spec), { files: FILES, flags });
  if (spec.way === 'itself') return app.done;
  await app.waitFor(/^ready$/m);
  return app.kill(spec.signal);
}

const specs = fc
  .sample(programs, { seed: 20_261_220, numRuns: 70, unbiased: true })
  // Before a signal, the preload's listener is there to be counted.
  .filter(({ way, end }) => way !== 'itself' || end !== 'exits if it is alone');

for (const [index, spec] of specs.entries()) {
  test(`program ${index} (${spec.way}, ${spec.end}) does the same with the preload`, async (t) => {
    const plain = await run(t, spec, []);
    const ours = await run(t, spec, ['--import', './shutdown.js']);
    const notes = ({ lines }) => lines.filter((line) => !line.startsWith('exit '));
    const details = `${JSON.stringify(spec)}\n${ours.stderr}`;
    // The recipe says so: where a signal kills the program, its `exit` listeners now run first.
    t.deepEqual(plain.signal ? notes(ours) : ours.lines, plain.lines, details);
    const isRaised = plain.code === 0 && spec.way !== 'itself';
    t.is(ours.code ?? ours.signal, isRaised ? spec.signal : (plain.code ?? plain.signal), details);
    t.is(/Error/.test(ours.stderr), /Error/.test(plain.stderr), details);
    t.notRegex(ours.stderr, /lastrites: /);
    // With its listener and ours removed, the signal is as fatal as without us.
    if (spec.way === 'itself' && spec.end === 'raises the signal') return;
    t.deepEqual(readLines(ours), [JSON.stringify(notes(plain))], details);
  });
}

test("under NODE_OPTIONS and npm start, the flush is the program's", async (t) => {
  const app = startSource(t, "globalThis.events = ['late']", {
    files: { ...FILES, 'package.json': '{"type":"module","scripts":{"start":"node app.js"}}' },
    command: ['npm', 'start'],
    env: { NODE_OPTIONS: '--import ./shutdown.js', npm_config_update_notifier: 'false' },
  });
  const result = await app.done;
  t.deepEqual([result.code, readLines(result)], [0, ['["late"]']]);
});
