// A clock that jumps from timer to timer, and an executor whose handlers follow a script.
import { setImmediate as turn } from 'node:timers/promises';
import { createHandler } from '../../src/plan/handler.ts';
import { Run } from '../../src/run/coordinator.ts';
import { buildReport } from '../../src/report/build.ts';

/**
 * Each spec is a handler's options and `does`, one act per attempt with the last repeating:
 * `{ takes, status, waits, blocks }`. `waits` is time in a queue; `blocks` holds the clock's thread.
 * With `parts`, each item is its own act.
 */
export function createWorld(specs, policy = {}, options = {}) {
  let now = 0;
  const timers = new Set();
  const clock = {
    now: () => now,
    at(time, callback) {
      const timer = { time, callback };
      if (time !== Infinity) timers.add(timer);
      return () => timers.delete(timer);
    },
  };
  const log = [];
  const note = (type, { step }, more) => log.push({ type, name: step.name, at: now, ...more });

  const executor = {
    width: 2,
    start(job) {
      const { handler } = job;
      const {
        takes = 0,
        status = 'ok',
        waits = 0,
        blocks = false,
      } = job.part === undefined ? nextAct(handler) : handler.read().data;
      let cancel;
      let hasBegun = false;
      const end = () => {
        note('end', handler);
        const error = status === 'ok' ? undefined : { name: 'Error', message: status };
        job.end({ status, error, endedAt: now });
      };
      const begin = () => {
        hasBegun = true;
        note('begin', handler, job.begin());
        if (blocks) now += takes;
        if (blocks) end();
        else cancel = clock.at(now + takes, end);
      };
      if (waits > 0) cancel = clock.at(now + waits, begin);
      else begin();
      return {
        abort() {
          note('abort', handler);
          return hasBegun && handler.step.where !== 'main';
        },
        kill() {
          note('kill', handler);
          cancel?.();
        },
      };
    },
  };

  const make = ({ does = [{}], where = 'thread', ...rest }) => {
    const handler = createHandler(() => {}, rest, 'context');
    return { ...handler, does: [...does], step: { ...handler.step, where } };
  };
  const handlers = specs.map(make);
  const run = new Run(handlers, {
    clock,
    executor,
    observer: { handlerEnd: (step) => note('row', { step }) },
    policy: { timeout: 1000, onError: 'continue', reserve: true, order: 'staggered', ...policy },
    reason: { type: 'manual' },
    startedAt: 0,
    ...options,
  });

  async function finish() {
    void run.start();
    for (await turn(); !run.outcome; await turn()) {
      const [timer] = [...timers].toSorted((a, b) => a.time - b.time);
      if (!timer) throw new Error('The run hangs: it has not finished, and no timer is set.');
      timers.delete(timer);
      now = Math.max(now, timer.time);
      timer.callback();
    }
    const report = buildReport(run.outcome, 0);
    const rows = Object.fromEntries(report.handlers.map((row) => [row.name, row]));
    const find = (type, name) => log.filter((entry) => entry.type === type && entry.name === name);
    return { report, rows, log, find, timers };
  }
  return { run, clock, handlers, make, finish };
}

export function simulate(...args) {
  return createWorld(...args).finish();
}

function nextAct({ does }) {
  return does.length > 1 ? does.shift() : does[0];
}
