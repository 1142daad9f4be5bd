// npm run soak [-- --runs 1000 --seed 1 --jobs n]
// Shuts down real processes with seeded random plans, and checks the promise on each. For half of
// the runs, every core is kept busy.
import { existsSync, readdirSync, readFileSync, readlinkSync } from 'node:fs';
import { availableParallelism } from 'node:os';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { parseArgs } from 'node:util';
import { Worker } from 'node:worker_threads';
import fc from 'fast-check';
import { MATRIX } from './fixtures/faults.js';
import { startApp } from './helpers/app.js';
import { eventually } from './helpers/child.js';

const { values } = parseArgs({
  options: {
    runs: { type: 'string', default: '1000' },
    seed: { type: 'string', default: '1' },
    jobs: { type: 'string' },
    only: { type: 'string' },
  },
});
const TIMEOUT = 1200;
/** For the flush that some plans end with, and what it takes of that. */
const RESERVE = 400;
const FLUSH_TAKES = 250;
/** Past the deadline. The promise is 500 ms; only far beyond that is it a hang and not a slow machine. */
const PROMISED = 500;
const HANG = 3000;

const good = fc.record({ takes: fc.nat(60) });
const bad = fc.record({
  fault: fc.constantFrom(
    ...new Set(MATRIX.filter(({ where }) => where !== 'before').map(({ name }) => name)),
    'comesBack',
    'sleepsInWait',
    'loopsInExec',
    'diesWindingDown',
  ),
});
const handler = fc
  .record({
    act: fc.oneof({ arbitrary: good, weight: 4 }, bad),
    where: fc.constantFrom('main', 'main', 'thread', 'thread', 'thread', 'process'),
    phase: fc.integer({ min: 1, max: 3 }),
    timeout: fc.option(fc.integer({ min: 100, max: 400 }), { nil: undefined, freq: 2 }),
    late: fc.integer({ min: 150, max: 350 }),
  })
  .map(({ act, where, ...rest }) => ({
    ...act,
    ...rest,
    where:
      { aborts: 'process', loopsInExec: 'main', diesWindingDown: 'thread' }[act.fault] ?? where,
  }));
const plan = fc.record({
  handlers: fc.array(handler, { minLength: 1, maxLength: 6 }),
  warm: fc.constantFrom(true, true, true, false),
  waitsForWarmth: fc.boolean(),
  signal: fc.constantFrom('SIGTERM', 'SIGINT', 'SIGHUP'),
  delay: fc.nat(120),
  flush: fc.option(fc.constantFrom('thread', 'process', 'afterDeath'), { nil: undefined, freq: 4 }),
  /** What ends the process early, and how long after the signal. */
  cut: fc.option(
    fc.record({ by: fc.constantFrom('exit', 'exit', 'SIGKILL'), after: fc.nat(150) }),
    { nil: undefined, freq: 2 },
  ),
  /** For how long the main thread is busy as the signal comes. The longest is for good. */
  busy: fc.option(fc.oneof(fc.nat(1500), fc.constant(1e9)), { nil: undefined, freq: 2 }),
  /** The application's own shutdown under `afterApp`: how long it takes, and how it ends. */
  app: fc.option(
    fc.record({
      takes: fc.oneof(fc.nat(300), fc.nat(1000)),
      end: fc.constantFrom('exit', 'signal', 'group', 'hang', 'spin', 'sleep'),
    }),
    { nil: undefined, freq: 2 },
  ),
  /** What the application has done to the process before the signal. */
  quirk: fc.option(fc.constantFrom('replacesExit', 'usesVm'), { nil: undefined, freq: 2 }),
  repeatAfter: fc.option(fc.nat(400), { nil: undefined, freq: 2 }),
});

async function program({
  createShutdown,
  block,
  sleep,
  faults,
  args: { handlers, warm, waitsForWarmth, timeout, module, cut, busy, app, signal, quirk },
}) {
  const shutdown = createShutdown({ timeout, warm, afterApp: Boolean(app) });
  const exit = process.exit.bind(process, 0);
  if (quirk === 'replacesExit') process.exit = () => JSON.parse('{');
  if (quirk === 'usesVm')
    process.getBuiltinModule('vm').runInThisContext('1', { breakOnSigint: true });
  const ends = {
    exit,
    group: () => process.removeAllListeners(signal).kill(0, signal),
    sleep: (await import(faults)).sleepsInWait,
    signal: () => process.kill(process.pid, signal),
    spin: block,
  };
  if (app) process.once(signal, () => sleep(app.takes).then(ends[app.end]));
  const { default: act } = await import(module);
  handlers.forEach((spec, name) => {
    const options = {
      name: `${name}`,
      phase: spec.phase,
      timeout: spec.timeout,
      reserve: spec.reserve,
      afterDeath: spec.afterDeath,
      data: { ...spec, name },
    };
    if (spec.where === 'main') shutdown.register(act, options);
    else shutdown.register(module, { ...options, isolate: spec.where });
  });
  if (cut?.by === 'exit') shutdown.on('start', () => setTimeout(() => exit(), cut.after));
  if (busy) await shutdown.ready().then(() => setImmediate(() => block(busy)));
  return waitsForWarmth ? shutdown : undefined;
}

async function shutDownOnce(spec) {
  const teardowns = [];
  const module = new URL('fixtures/soak-handler.js', import.meta.url).href;
  const app = startApp({ teardown: (step) => teardowns.unshift(step) }, program, {
    args: { ...spec, timeout: TIMEOUT, module },
    // A hang is counted as a violation, and the soak goes on.
    mayHang: true,
  });
  try {
    await app.waitFor(/^ready$/m);
    await sleep(spec.delay);
    const done = app.kill(spec.signal);
    if (spec.repeatAfter !== undefined)
      void sleep(spec.repeatAfter).then(() => app.child.kill('SIGTERM'));
    if (spec.cut?.by === 'SIGKILL')
      void sleep(spec.cut.after).then(() => app.child.kill('SIGKILL'));
    // What a blocked thread started would hold the pipes.
    await app.exited.then(() => app.killGroup());
    const result = await done;
    // Each child has the project's folder as its working directory.
    const hasOrphan = !(await eventually(() => !listHosts(app.cwd).length, TIMEOUT + HANG));
    const file = join(app.cwd, 'marks');
    return {
      ...result,
      hasOrphan,
      marks: existsSync(file) ? readFileSync(file, 'utf8').trim().split('\n') : [],
    };
  } finally {
    for (const step of teardowns) step();
  }
}

function addFlush({ flush, handlers, ...rest }) {
  const afterDeath = flush === 'afterDeath';
  const last = {
    takes: FLUSH_TAKES,
    reserve: RESERVE,
    phase: 4,
    where: afterDeath ? 'process' : flush,
    afterDeath,
  };
  // Without a warm watchdog, nobody hears a signal for a busy main thread.
  const busy = rest.warm ? rest.busy : undefined;
  return { ...rest, busy, flush, handlers: flush ? [...handlers, last] : handlers };
}

/** Whether the plan has a flush that is promised to be saved. */
function isDue({ flush, cut }) {
  return flush === 'afterDeath' || (flush !== undefined && cut?.by !== 'SIGKILL');
}

function listHosts(cwd) {
  return readdirSync('/proc').filter((pid) => {
    try {
      return (
        readlinkSync(`/proc/${pid}/cwd`) === cwd &&
        readFileSync(`/proc/${pid}/cmdline`, 'utf8').includes('process-host')
      );
    } catch {
      return false;
    }
  });
}

function findViolations(spec, { ms, code, signal, report, rows, marks, hasOrphan }, load) {
  const { handlers, cut } = spec;
  const isDone = (name) => marks.includes(`done ${name}`);
  const wasKilled = cut?.by === 'SIGKILL' && signal === 'SIGKILL';
  return Object.entries({
    hang: ms > TIMEOUT + HANG,
    'false success': code === 0 && !handlers.every((_, name) => isDone(name)),
    'false row': handlers.some((_, name) => rows[name]?.status === 'ok' && !isDone(name)),
    'ran twice': new Set(marks).size !== marks.length,
    'missing row': !wasKilled && report?.handlers.length !== handlers.length,
    'code unlike the report': signal ? signal !== 'SIGKILL' : code !== report?.exitCode,
    'provisional report, but no kill': Boolean(report?.provisional) && signal !== 'SIGKILL',
    'reserved flush lost': load === 'idle' && isDue(spec) && !isDone(handlers.length - 1),
    orphan: hasOrphan,
  }).flatMap(([name, isViolated]) => (isViolated ? [name] : []));
}

const plans = fc.sample(plan.map(addFlush), {
  seed: Number(values.seed),
  numRuns: Number(values.runs),
  unbiased: true,
});
let violations = 0;
for (const load of ['busy', 'idle']) {
  const queue = [...plans.entries()].filter(
    ([index]) =>
      index % 2 === Number(load === 'busy') && (values.only ?? `${index}`) === `${index}`,
  );
  const spinners = Array.from(
    { length: load === 'busy' ? availableParallelism() : 0 },
    () => new Worker('for (;;);', { eval: true }),
  );
  const tally = {
    runs: queue.length,
    exits: {},
    reserved: 0,
    reservedLost: 0,
    provisional: 0,
    overPromise: 0,
    worstOverrun: 0,
  };
  const work = async () => {
    for (let next; (next = queue.shift());) {
      const [index, spec] = next;
      const result = await shutDownOnce(spec);
      const exit = result.code ?? result.signal;
      tally.exits[exit] = (tally.exits[exit] ?? 0) + 1;
      tally.reserved += Number(isDue(spec));
      tally.reservedLost += Number(
        isDue(spec) && !result.marks.includes(`done ${spec.handlers.length - 1}`),
      );
      tally.provisional += Number(Boolean(result.report?.provisional));
      tally.overPromise += Number(result.ms > TIMEOUT + PROMISED);
      tally.worstOverrun = Math.max(tally.worstOverrun, Math.round(result.ms - TIMEOUT));
      const found = findViolations(spec, result, load);
      violations += found.length;
      if (found.length > 0 || values.only || result.ms > TIMEOUT + PROMISED) {
        console.log(
          `run ${index} (repeat with --only ${index}): ${found.join(', ') || 'no violation'}, exit ${exit}, ${Math.round(result.ms)} ms`,
        );
        console.log(`${JSON.stringify(spec)}\n${result.stderr}`);
      }
    }
  };
  // A run needs one core for a thread that spins, and one for the rescue. With less, none is idle.
  const jobs = values.jobs ?? (load === 'busy' ? 2 : Math.max(1, availableParallelism() >> 1));
  await Promise.all(Array.from({ length: Number(jobs) }, work));
  await Promise.all(spinners.map((spinner) => spinner.terminate()));
  console.log(`${load}: ${JSON.stringify(tally)}`);
}
console.log(`seed ${values.seed}, Node ${process.versions.node}: ${violations} violations`);
process.exitCode = violations === 0 ? 0 : 1;
