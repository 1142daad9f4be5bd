// The watchdog thread. It sleeps until a signal comes or the process starts to end, waits for the
// main thread to fall silent past its time, and then takes the run over.
import { fs, timers, util, workerThreads } from '../../src/runtime/builtins.js';
import { clock, settleBy, sleepUntil } from '../../src/runtime/clock.js';
import { tryCall } from '../../src/runtime/errors.js';
import { PendingRuns } from '../../src/runtime/shared-state.js';
import {
  BEAT_INTERVAL_MS,
  MAIN_ANSWER_MS,
  OVERTIME_LIMIT_MS,
  SILENCE_MS,
  WATCHDOG_TICK_MS,
} from '../../src/timing.js';
import { getStallInterval, Heartbeat } from '../../src/watchdog/heartbeat.js';
import { LastResort } from '../../src/watchdog/last-resort.js';
import type { WatchdogData, WatchdogNotice } from '../../src/watchdog/messages.js';
import { SignalState } from '../../src/watchdog/signal-state.js';
import { hearSignals } from './hear-signals.js';
import { JournalReader } from './journal-reader.js';
import { killProcess } from './kill.js';
import { MainThreadLink } from './main-thread-link.js';
import { Rescue } from './rescue.js';
import { sayWhereBusy } from './say-where-busy.js';

/** A silence this long makes the journal worth reading. */
const SUSPICION_MS = 2 * BEAT_INTERVAL_MS;
/** How long before a likely takeover to start its threads. */
const PREPARATION_MS = 600;
/**
 * `PREPARATION_MS` for a plan with a `reserve`, which a slow start of its threads must not use up.
 */
const LONG_PREPARATION_MS = 2000;
/** How long a signal waits for the main thread before we say so. */
const PATIENCE_MS = 1000;

const data = workerThreads.workerData as WatchdogData;
const heartbeat = new Heartbeat(data.heartbeat);
const pendingRuns = new PendingRuns(data.sharedCells);
const signals = new SignalState(heartbeat, data.signals);
const lastResort = new LastResort(data.lastResort);
const journal = new JournalReader(data, signals);
const stallInterval = getStallInterval(data.stallTimeout);
const watchSignals = hearSignals(onSignal);

/** Prepared once a takeover is likely. */
let rescue: Rescue | undefined;
/** What a further Ctrl+C has asked for: to stop waiting for the main thread, or to give up the run. */
let urged: 'rescue' | 'exit' | undefined;
let wake: (() => void) | undefined;

// This also hears a rejection that nobody handles.
process.on('uncaughtExceptionMonitor', fail);
// The listener also keeps this thread's event loop alive, without a single wake-up.
workerThreads.parentPort?.on('message', catchUp);
heartbeat.watchdogStage = 'idle';
catchUp();
tell('ready');
void watch();

function tell(notice: WatchdogNotice): void {
  workerThreads.parentPort?.postMessage(notice);
}

/** The main thread has changed something in shared memory, or has a long journal for us. */
function catchUp(): void {
  if (watchSignals) signals.apply(watchSignals);
  if (!heartbeat.isArmed && heartbeat.owner === 'main') journal.read();
  wakeSoon();
  if (heartbeat.isArmed) heartbeat.watchdogStage = 'alert';
}

/**
 * Delays the first look by a tick. Most shutdowns end sooner, and are quicker if this thread
 * sleeps.
 */
function wakeSoon(): void {
  if (heartbeat.owner === 'offered' || urged) wake?.();
  else if (isAlert()) timers.setTimeout(() => wake?.(), WATCHDOG_TICK_MS);
}

function onSignal(signal: NodeJS.Signals): void {
  const now = clock.now();
  const isEnding = heartbeat.isArmed || heartbeat.owner !== 'main';
  if (!isEnding && !signals.pending) {
    lastResort.setDeadline(now + data.schedule.timeout);
    signals.pending = { signal, at: now };
    // Another instance must not end the process while this one waits for the main thread.
    heartbeat.enter(pendingRuns);
    atPatienceEnd(now);
  } else if (signal === 'SIGINT' && signals.isFurtherPress(now, heartbeat.endingSince)) {
    urge(now, isEnding);
  }
  wakeSoon();
}

function urge(now: number, isEnding: boolean): void {
  if (isEnding) {
    urged = 'exit';
    rescue?.force();
    tell('force');
  } else if (!urged) {
    urged = 'rescue';
    // A launcher may deliver this Ctrl+C twice too, so further presses are measured from now.
    heartbeat.endingSince = now;
  }
}

function atPatienceEnd(arrivedAt: number): void {
  heartbeat.endingSince = arrivedAt;
  clock.at(arrivedAt + PATIENCE_MS, () => {
    const isWaiting = (): boolean =>
      signals.pending?.at === arrivedAt && heartbeat.owner === 'main';
    if (isWaiting()) void sayWhereBusy(data, journal, isWaiting).then(leaveToDebugger);
  });
}

/** A pause at a breakpoint is no stall. The main thread will hear the signal when it is resumed. */
function leaveToDebugger(isPaused: boolean): void {
  if (isPaused) lastResort.waive();
  if (!isPaused || heartbeat.isArmed) return;
  signals.pending = urged = undefined;
  heartbeat.leave(pendingRuns);
}

async function watch(): Promise<void> {
  let count = heartbeat.count;
  let silentSince = clock.now();
  for (;;) {
    if (heartbeat.accept()) {
      // The main thread also starts the killer by then, unless it is stuck inside a function
      // handler.
      clock.at(clock.now() + SILENCE_MS, () => lastResort.start());
      rescue?.cancel();
      journal.read();
      return takeOver(new Rescue(data, journal), new MainThreadLink(data, { isInsideExit: true }));
    }
    const wasIdle = !isAlert();
    const wakeAt = clock.now() + (wasIdle ? getIdleInterval() : WATCHDOG_TICK_MS);
    await settleBy(wakeAt, new Promise<void>((resolve) => (wake = resolve)));
    const now = clock.now();
    // If this thread was held up too, the whole process was: suspended, or short of CPU.
    if (now - wakeAt > SILENCE_MS) silentSince += now - wakeAt;
    if (heartbeat.count !== count || (wasIdle && data.stallTimeout === Infinity)) {
      count = heartbeat.count;
      silentSince = now;
      rescue?.cancel();
      rescue = undefined;
    }
    if (lastResort.isDue) killProcess();
    lastResort.startIfLate();
    if (now - silentSince < getSuspicion()) continue;
    // What follows can block this thread, and nothing watches it, so the killer is started first.
    lastResort.start();
    journal.read();
    const takeoverAt = findTakeover(silentSince);
    if (!rescue && isTimeToPrepare(takeoverAt - now)) rescue = new Rescue(data, journal);
    if (!rescue || now < takeoverAt - MAIN_ANSWER_MS) continue;

    const main = new MainThreadLink(data, { isInsideExit: false });
    const [isPaused] = await Promise.all([main.probe(), sleepUntil(takeoverAt)]);
    if (!isPaused && heartbeat.take(count)) return takeOver(rescue, main);
    // An open session would hold the pause, and be waited for at exit.
    main.close();
    leaveToDebugger(isPaused);
    silentSince = clock.now();
  }
}

function takeOver(prepared: Rescue, main: MainThreadLink): Promise<void> {
  rescue = prepared;
  if (!isAlert()) {
    // A stall has had no deadline so far.
    lastResort.setDeadline(journal.deadline);
    lastResort.start();
  }
  if (urged === 'exit') rescue.force();
  return rescue.run(main);
}

function isTimeToPrepare(left: number): boolean {
  if (left <= PREPARATION_MS) return true;
  const hasReserve = (): boolean => journal.listOpen().some(({ step }) => step.reserve);
  return left <= LONG_PREPARATION_MS && isAlert() && hasReserve();
}

function isAlert(): boolean {
  return heartbeat.isArmed || signals.pending !== undefined;
}

function getIdleInterval(): number {
  return data.stallTimeout === Infinity ? Infinity : stallInterval;
}

/** How long a silence is suspicious: longer than the gap between two healthy beats. */
function getSuspicion(): number {
  return isAlert() ? SUSPICION_MS : Math.max(SUSPICION_MS, 2 * stallInterval);
}

function findTakeover(silentSince: number): number {
  if (urged === 'exit') return silentSince;
  // Wait for a launcher's repeat of the Ctrl+C, which after the takeover would cut a function off.
  if (urged && !heartbeat.isArmed) return heartbeat.endingSince + MAIN_ANSWER_MS;
  const pastDue = Math.max(journal.dueAt, silentSince) + SILENCE_MS;
  // A thread that gets stuck in overtime is not given its full silence.
  if (heartbeat.isArmed) return Math.min(pastDue, journal.deadline + OVERTIME_LIMIT_MS);
  // run() never ends the process, however long it takes.
  const mayStall = !journal.isRunning && !journal.latest.underTest;
  // The last beat may have come a whole interval before the thread got stuck.
  const stalledAt = mayStall ? silentSince + stallInterval + data.stallTimeout : Infinity;
  return Math.min(stalledAt, signals.pending ? pastDue : Infinity);
}

/**
 * Handles a bug in this thread. After a takeover nobody else would end the process, or print
 * anything.
 */
function fail(error: unknown): void {
  lastResort.start();
  // The main thread warns of a watchdog that has died.
  if (heartbeat.owner === 'main') return;
  const text = `lastrites: the rescue failed, so a signal ends the process: ${util.inspect(error)}\n`;
  tryCall(() => fs.writeSync(2, text));
  killProcess();
}
