// A `Lifecycle` with a real `Run`, on a fake clock, whose effects only write to a log.
import assert from 'node:assert/strict';
import { setImmediate as turn } from 'node:timers/promises';
import { Lifecycle } from '../../src/exit/lifecycle.ts';
import { createHandler } from '../../src/plan/handler.ts';
import { Run } from '../../src/run/coordinator.ts';

const SIGTERM = { reason: { type: 'signal', signal: 'SIGTERM' }, trigger: 'SIGTERM' };

/** `takes` has the time of one handler for each phase, and `lingers` that of other listeners. */
export function createLifecycle(options) {
  const { timeout, takes = [], afterApp, holdBack = 0, lingers = 0, order = 'staggered' } = options;
  let now = 0;
  const timers = new Set();
  const clock = {
    now: () => now,
    at(time, callback) {
      const timer = { time, callback };
      timers.add(timer);
      return () => timers.delete(timer);
    },
  };
  const log = [];
  const find = (type) => log.filter((entry) => entry.type === type);
  // Nothing runs in a process that has ended, not even a microtask.
  const note = (type, more) => find('end').length > 0 || log.push({ type, at: now, ...more });
  const publish = () => find('publish').length > 0 || note('publish');
  const wait = (time) => new Promise((resolve) => clock.at(time, resolve));
  let endApp;
  let isAppAwaited = false;

  const watchdog = {
    owner: 'main',
    signals: { pending: undefined, isWatched: () => true },
    arm(deadline) {
      watchdog.signals.pending = undefined;
      note('arm', { deadline });
    },
    sendValues: () => note('values'),
    recordStage: (stage) => note(stage),
    beatOrPark: () => assert.equal(watchdog.owner, 'main', 'it would park for good'),
    handOver: () => note('handOver', { owner: (watchdog.owner = 'offered') }),
    awaitHandovers: () => watchdog.owner === 'offered' && finishElsewhere(),
    stop() {},
  };
  /** As the watchdog does, it goes by the journal. */
  function finishElsewhere() {
    watchdog.owner = 'watchdog';
    publish();
    if (find('counted').length === 0) note('count');
  }

  const policy = { timeout, onError: 'continue', sharesDeadline: true, order };
  const handlers = takes.map((_, phase) => createHandler(() => {}, { phase }, 'context'));
  const executor = {
    start(job) {
      job.begin();
      const end = () => job.end({ status: 'ok', endedAt: now });
      return { abort: () => false, kill: clock.at(now + takes[job.handler.step.phase], end) };
    },
  };
  const lifecycle = new Lifecycle({
    clock,
    policy,
    watchdog,
    exit: {
      begin() {},
      awaitApp: (limit) =>
        Promise.race([wait(limit), new Promise((resolve) => (endApp = () => resolve(true)))]),
      hurry: () => endApp?.(),
      awaitOthers: () => wait(Math.min(now + lingers, lifecycle.ending.deadline)),
      report: publish,
      flush: () => wait(now + 1),
      count: () => Boolean(note('count')),
      leave: () => note('end'),
      leaveAfterRescue: () => note('end'),
      resumeExit: () => note('end'),
    },
    createRun({ reason }, times) {
      note('create');
      return new Run(handlers, { clock, executor, observer: {}, policy, reason, ...times });
    },
    isAppAwaited: () => isAppAwaited,
    findHoldBack: () => holdBack,
    onStart: () => note('start'),
    onLaunch: () => note('launch'),
    onEnding() {},
  });

  const events = {
    signal() {
      isAppAwaited ||= afterApp && order === 'staggered' && lifecycle.runStage === 'none';
      lifecycle.trigger(SIGTERM);
    },
    'early signal'() {
      if (lifecycle.stage === 'alive') watchdog.signals.pending ??= { signal: 'SIGINT', at: now };
      clock.at(now, () => lifecycle.trigger(SIGTERM));
    },
    crash: () => lifecycle.trigger({ reason: { type: 'crash' }, trigger: 'uncaughtException' }),
    'exit()': () => lifecycle.trigger(),
    'run()': () => lifecycle.startRun(),
    force: () => lifecycle.force(),
    'process.exit()'() {
      const { isExitTrigger: isTrigger, handsOver } = options;
      // Once for each instance that has an `exit` listener.
      for (let count = 0; count < 2; count++) lifecycle.exitCalled({ isTrigger, handsOver });
      lifecycle.finishExit();
    },
    rescue() {
      if (!lifecycle.ending) return;
      finishElsewhere();
      lifecycle.rescued();
    },
    'dispose()'() {
      if (lifecycle.dispose()) watchdog.signals.pending = undefined;
    },
    'app ends': () => endApp?.(),
  };

  async function pass(ms) {
    const until = now + ms;
    for (;;) {
      await turn();
      const [timer] = [...timers].toSorted((a, b) => a.time - b.time);
      if (!timer || timer.time > until || find('end').length > 0) break;
      timers.delete(timer);
      now = Math.max(now, timer.time);
      timer.callback();
    }
    now = until;
  }

  function send(name) {
    if (find('end').length > 0) return;
    note(name);
    events[name]();
  }

  return { lifecycle, log, find, send, pass, block: (ms) => (now += ms) };
}
