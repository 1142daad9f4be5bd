// A clock that jumps from timer to timer, and an executor whose handlers follow a script.
import { setImmediate as turn } from 'node:timers/promises';
import { createHandler } from '../../src/plan/handler.ts';
import { Run } from '../../src/run/coordinator.ts';
import { Progress } from '../../src/run/progress.ts';
import { buildReport } from '../../src/report/build.ts';

/**
 * Each spec is a handler's options and `does`, one act per attempt with the last repeating:
 * `{ takes, status, waits, blocks }`. `waits` is time in a queue; `blocks` holds the clock's thread.
 * With `parts`, each item is its own act. With `options.takeOverAt`, a second run takes over from the
 * first after that many timers have fired, and `options.stuckFor` ms later.
 */
export function createWorld(specs, schedule = {}, { takeOverAt, stuckFor = 0, ...options } = {}) {
  let now = 0;
  let isTakenOver = false;
  const timers = new Set();
  /** `owner` is the run whose timer it is. The timers of a module are nobody's. */
  const at = (time, callback, owner) => {
    const timer = { time, callback, owner };
    if (time !== Infinity) timers.add(timer);
    return () => timers.delete(timer);
  };
  const createClock = (owner) => ({
    now: () => now,
    at: (...args) => at(...args, owner),
    onNextTurn: (callback) => at(0, callback, owner),
  });
  const log = [];
  const note = (type, { step }, more) => log.push({ type, name: step.name, at: now, ...more });
  /** The latest attempt of each handler and part. */
  const attempts = new Map();
  const keyOf = ({ handler, part }) => `${handler.step.id} ${part}`;
  const control = (attempt, { handler }) => ({
    abort() {
      note('abort', handler);
      return attempt.hasBegun && handler.step.where !== 'main';
    },
    kill() {
      note('kill', handler);
      attempt.cancel?.();
    },
  });

  const createExecutor = (owner) => ({
    width: 2,
    start(job) {
      const { handler } = job;
      const act = job.part === undefined ? handler.does[0] : handler.read().data;
      const { takes = 0, status = 'ok', waits = 0, blocks = false } = act;
      const attempt = { tell: (result) => (owner === 'first' && isTakenOver) || job.end(result) };
      attempts.set(keyOf(job), attempt);
      const end = () => {
        note('end', handler);
        const error = status === 'ok' ? undefined : { name: 'Error', message: status };
        attempt.tell((attempt.result = { status, error, endedAt: now }));
      };
      const begin = () => {
        attempt.hasBegun = true;
        if (handler.does?.length > 1) handler.does.shift();
        note('begin', handler, job.begin());
        if (blocks) now += takes;
        if (blocks) end();
        else attempt.cancel = at(now + takes, end, handler.step.where === 'main' && owner);
      };
      if (waits > 0) attempt.cancel = at(now + waits, begin, owner);
      else begin();
      return control(attempt, job);
    },
    adopt(job) {
      const attempt = attempts.get(keyOf(job));
      attempt.tell = (result) => job.end(result);
      const error = { name: 'AbortError', message: 'cut off' };
      if (job.handler.step.where === 'main') job.end({ status: 'failed', error, endedAt: now });
      else if (attempt.result) job.end(attempt.result);
      return control(attempt, job);
    },
  });

  const ids = new Map();
  const make = ({ does = [{}], where = 'thread', ...rest }) => {
    const handler = createHandler(() => {}, rest, 'context');
    const needIds = handler.step.needs?.map((name) => ids.get(name));
    ids.set(handler.step.name, handler.step.id);
    return { ...handler, does: [...does], step: { ...handler.step, where, needIds } };
  };
  const handlers = specs.map(make);
  const progress = new Progress();
  const createRun = (owner, more) =>
    new Run(handlers, {
      clock: createClock(owner),
      executor: createExecutor(owner),
      observer: { handlerEnd: (step) => note('row', { step }) },
      schedule: {
        timeout: 1000,
        onError: 'continue',
        sharesDeadline: true,
        order: 'staggered',
        ...schedule,
      },
      reason: { type: 'manual' },
      startedAt: 0,
      ...options,
      ...more,
    });
  let run = createRun('first', { record: (entry) => progress.apply(structuredClone(entry)) });

  function takeOver() {
    isTakenOver = true;
    const until = now + stuckFor;
    for (const timer of timers) if (timer.owner === 'first') timers.delete(timer);
    if (stuckFor > 0) while (findTimer()?.time <= until) fire();
    now = until;
    run = createRun('second', { earlier: progress });
    void run.start();
  }

  const findTimer = () => [...timers].toSorted((a, b) => a.time - b.time)[0];

  function fire() {
    const timer = findTimer();
    if (!timer) throw new Error('The run hangs: it has not finished, and no timer is set.');
    timers.delete(timer);
    now = Math.max(now, timer.time);
    timer.callback();
  }

  async function finish() {
    void run.start();
    let steps = 0;
    for (await turn(); !run.outcome; await turn()) {
      if (steps++ === takeOverAt) takeOver();
      else fire();
    }
    const report = buildReport(run.outcome, 0);
    const rows = Object.fromEntries(report.handlers.map((row) => [row.name, row]));
    const find = (type, name) => log.filter((entry) => entry.type === type && entry.name === name);
    return { report, rows, log, find, timers, steps };
  }
  return { run, clock: createClock(), handlers, make, finish };
}

export function simulate(...args) {
  return createWorld(...args).finish();
}
