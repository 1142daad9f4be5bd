// The watchdog thread: it waits for the main thread to fall silent past its time, and takes over.
import { fs, util, workerThreads } from '../../src/runtime/builtins.js';
import { clock, settleBy, sleepUntil } from '../../src/runtime/clock.js';
import { tryCall } from '../../src/runtime/errors.js';
import {
  BEAT_INTERVAL_MS,
  MAIN_ANSWER_MS,
  SILENCE_MS,
  WATCHDOG_TICK_MS,
} from '../../src/timing.js';
import { getStallInterval, Heartbeat } from '../../src/watchdog/heartbeat.js';
import type { WatchdogData } from '../../src/watchdog/messages.js';
import { JournalReader } from './journal-reader.js';
import { killProcess } from './kill.js';
import { MainThreadLink } from './main-thread-link.js';
import { Rescue } from './rescue.js';

/** A silence this long makes the journal worth reading. */
const SUSPICION_MS = 2 * BEAT_INTERVAL_MS;
/** How long before a likely takeover to start its threads. */
const PREPARATION_MS = 600;

const data = workerThreads.workerData as WatchdogData;
const heartbeat = new Heartbeat(data.heartbeat);
const journal = new JournalReader(data.journal);
const stallInterval = getStallInterval(data.stallTimeout);

workerThreads.parentPort?.postMessage('ready');
if (data.stallTimeout === Infinity) heartbeat.sleepUntilArmed();
// This also hears a rejection that nobody handles.
process.on('uncaughtExceptionMonitor', fail);
void watch();

async function watch(): Promise<void> {
  let count = heartbeat.count;
  let silentSince = clock.now();
  let rescue: Rescue | undefined;
  for (;;) {
    if (heartbeat.accept()) {
      rescue?.cancel();
      journal.read();
      return new Rescue(data, journal).run(new MainThreadLink(data, 'insideExit'));
    }
    const wakeAt = clock.now() + (heartbeat.isArmed ? WATCHDOG_TICK_MS : stallInterval);
    // A timer could not be cut short by a trigger, but a rescue's threads need the event loop.
    if (!heartbeat.isArmed && !rescue) heartbeat.sleepUntilArmed(stallInterval);
    await sleepUntil(heartbeat.isArmed ? Math.min(wakeAt, clock.now() + WATCHDOG_TICK_MS) : wakeAt);
    const now = clock.now();
    // If this thread was held up too, the whole process was: suspended, or short of CPU.
    if (now - wakeAt > SILENCE_MS) silentSince += now - wakeAt;
    if (heartbeat.count !== count) {
      count = heartbeat.count;
      silentSince = now;
      rescue?.cancel();
      rescue = undefined;
    }
    const isQuiet = now - silentSince >= getSuspicion();
    // Under `stallTimeout` the journal grows for the life of the process unless it is read.
    if (isQuiet || !heartbeat.isArmed) journal.read();
    const takeoverAt = isQuiet ? findTakeover(silentSince) : Infinity;
    if (now >= takeoverAt - PREPARATION_MS) rescue ??= new Rescue(data, journal);
    if (!rescue || now < takeoverAt - MAIN_ANSWER_MS) continue;

    const main = new MainThreadLink(data, 'unreachable');
    await Promise.all([
      settleBy(clock.now() + MAIN_ANSWER_MS, main.probe()),
      sleepUntil(takeoverAt),
    ]);
    if (main.state !== 'paused' && heartbeat.take(count)) return rescue.run(main);
    // An open session would hold the pause, and be waited for at exit.
    main.close();
    silentSince = clock.now();
  }
}

/** Longer than the gap between two healthy beats. */
function getSuspicion(): number {
  return heartbeat.isArmed ? SUSPICION_MS : Math.max(SUSPICION_MS, 2 * stallInterval);
}

function findTakeover(silentSince: number): number {
  if (heartbeat.isArmed) return Math.max(journal.dueAt, silentSince) + SILENCE_MS;
  // run() never ends the process, however long it takes.
  if (journal.isRunning || journal.latest.underTest) return Infinity;
  // The last beat may have come a whole interval before the thread got stuck.
  return silentSince + stallInterval + data.stallTimeout;
}

/** A fault of our own. Once the run is ours nobody else will end the process, or print anything. */
function fail(error: unknown): void {
  // The main thread warns of a watchdog that has died.
  if (heartbeat.owner === 'main') return;
  const text = `lastrites: the rescue failed, so a signal ends the process: ${util.inspect(error)}\n`;
  tryCall(() => fs.writeSync(2, text));
  killProcess();
}
