// A `Lifecycle` with a real `Run`, on a fake clock, whose effects only write to a log. Nothing is
// left out of the log, not even after the end of the process, so a step that is taken twice shows.
import assert from 'node:assert/strict';
import { setImmediate as turn } from 'node:timers/promises';
import { Lifecycle } from '../../src/exit/lifecycle.ts';
import { createHandler } from '../../src/plan/handler.ts';
import { Run } from '../../src/run/coordinator.ts';

const SIGTERM = { reason: { type: 'signal', signal: 'SIGTERM' }, trigger: 'SIGTERM' };

/**
 * `takes` has the time of one handler for each phase, and `lingers` that of other listeners. With
 * `endsByItself` the exit is left to Node, and with `hasNeighbour` to another instance's slower run.
 * With `isExitRisky`, a `process.exit()` cannot be left to go on.
 */
export function createLifecycle(options) {
  const { timeout, takes = [], afterApp, holdBack = 0, lingers = 0, order = 'staggered' } = options;
  const { endsByItself, hasNeighbour, isExitRisky } = options;
  let now = 0;
  const timers = new Set();
  const clock = {
    now: () => now,
    onNextTurn: (callback) => clock.at(0, callback),
    at(time, callback) {
      const timer = { time, callback };
      timers.add(timer);
      return () => timers.delete(timer);
    },
  };
  const log = [];
  const find = (type) => log.filter((entry) => entry.type === type);
  const has = (type) => find(type).length > 0;
  const note = (type, more) => void log.push({ type, at: now, ...more });
  const wait = (time) => new Promise((resolve) => clock.at(time, resolve));
  let onEnd;
  const ended = new Promise((resolve) => (onEnd = resolve));
  function end() {
    note('end');
    onEnd();
  }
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
    stop: () => note('stop'),
  };
  /** As the watchdog does, it goes by the journal. */
  function finishElsewhere({ isRescue = false } = {}) {
    watchdog.owner = 'watchdog';
    // A rescue has a verdict of its own, even on a run that was reported before the thread got stuck.
    note(isRescue && has('publish') ? 'overrule' : 'publish');
    if (!has('counted')) note('count');
  }

  /** As `Reporter#settle` does. That knows only its own reports, and writes over the watchdog's. */
  function report() {
    note(watchdog.owner === 'main' && has('publish') ? 'correct' : 'publish');
  }

  function count() {
    note('count');
    // The neighbour ends the process with its own run, unless somebody has done so before.
    if (hasNeighbour) clock.at(lifecycle.commitment.deadline, end);
    return !hasNeighbour;
  }

  /** The only way out that comes back to a living process: Node exits once its loop is empty. */
  function leave() {
    note('leave');
    if (endsByItself) clock.at(now + 20, () => send('process.exit()'));
    else depart();
  }

  /** This instance ends the process. */
  function depart() {
    note('depart', { stage: lifecycle.stage });
    end();
  }

  const schedule = { timeout, onError: 'continue', sharesDeadline: true, order };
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
    schedule,
    watchdog,
    exit: {
      begin() {},
      awaitApp: (limit) =>
        Promise.race([wait(limit), new Promise((resolve) => (endApp = () => resolve(true)))]),
      hurry: () => endApp?.(),
      awaitOthers: () =>
        lingers > 0 ? wait(Math.min(now + lingers, lifecycle.commitment.deadline)) : undefined,
      report,
      // Microtasks can still run after the `exit` event, so the end does not stop this wait.
      flush: () => Promise.race([wait(now + 50), ended]),
      count,
      leave,
      leaveAfterRescue: depart,
      leaveAfterFailedExit: depart,
      prepareToResume: () => (isExitRisky ? {} : undefined),
      leaveInsideExit: depart,
    },
    createRun({ reason }, times) {
      note('create');
      return new Run(handlers, { clock, executor, observer: {}, schedule, reason, ...times });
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
      for (let call = 0; call < 2; call++) lifecycle.exitCalled({ isTrigger, handsOver });
      lifecycle.finishExit();
      if (!has('depart')) end();
    },
    'failed exit': () => lifecycle.exitFailed(),
    rescue() {
      if (!lifecycle.commitment || has('stop')) return;
      finishElsewhere({ isRescue: true });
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
      if (!timer || timer.time > until || has('end')) break;
      timers.delete(timer);
      now = Math.max(now, timer.time);
      timer.callback();
    }
    now = until;
  }

  function send(name) {
    if (has('end')) return;
    note(name);
    events[name]();
  }

  return { lifecycle, log, find, send, pass, block: (ms) => (now += ms) };
}
