// The watchdog thread: it waits for the main thread to fall silent past its time, and takes over.
import { workerThreads } from '../../src/runtime/builtins.js';
import { clock, settleBy, sleepUntil } from '../../src/runtime/clock.js';
import { getStallInterval, Heartbeat } from '../../src/watchdog/heartbeat.js';
import type { WatchdogData } from '../../src/watchdog/messages.js';
import { JournalReader } from './journal-reader.js';
import { killProcess } from './kill.js';
import { ANSWER, MainThreadLink } from './main-thread-link.js';
import { Rescue } from './rescue.js';

/** How long the main thread must be silent, once its time is up, to lose the run. */
const SILENCE = 250;
/** A silence this long makes the journal worth reading. */
const SUSPICION = 100;
/** How long before a likely takeover to start its threads. */
const LEAD = 600;
const TICK = 20;

const data = workerThreads.workerData as WatchdogData;
const heartbeat = new Heartbeat(data.heartbeat);
const ledger = new JournalReader(data.journal);
const stallInterval = getStallInterval(data.stallTimeout);

// Not at once: the loader still has a file to close, which would otherwise be left for the exit.
void sleepUntil(clock.now() + 1).then(() => {
  workerThreads.parentPort?.postMessage('ready');
  if (data.stallTimeout === Infinity) heartbeat.awaitArming();
  return watch();
});

async function watch(): Promise<void> {
  let count = heartbeat.count;
  let silentSince = clock.now();
  let rescue: Rescue | undefined;
  for (;;) {
    const wakeAt = clock.now() + (heartbeat.isArmed ? TICK : stallInterval);
    await sleepUntil(wakeAt);
    const now = clock.now();
    // If this thread was held up too, the whole process was: suspended, or short of CPU.
    if (now - wakeAt > SILENCE) silentSince += now - wakeAt;
    if (heartbeat.count !== count) {
      count = heartbeat.count;
      silentSince = now;
      rescue?.cancel();
      rescue = undefined;
    }
    const isQuiet = now - silentSince >= getSuspicion();
    // Under `stallTimeout` the journal grows for the life of the process unless it is read.
    if (isQuiet || !heartbeat.isArmed) ledger.read();
    const takeoverAt = isQuiet ? findTakeover(silentSince) : Infinity;
    if (now >= takeoverAt - LEAD) rescue ??= new Rescue(data, ledger);
    if (!rescue || now < takeoverAt - ANSWER) continue;

    const main = new MainThreadLink(data.bridge);
    await Promise.all([settleBy(clock.now() + ANSWER, main.probed), sleepUntil(takeoverAt)]);
    if (!main.isPaused && heartbeat.take(count)) return rescue.run(main).catch(killProcess);
    // An open session would hold the pause, and be waited for at exit.
    main.close();
    silentSince = clock.now();
  }
}

/** Longer than the gap between two healthy beats. */
function getSuspicion(): number {
  return heartbeat.isArmed ? SUSPICION : Math.max(SUSPICION, 2 * stallInterval);
}

function findTakeover(silentSince: number): number {
  if (heartbeat.isArmed) return Math.max(ledger.dueAt, silentSince) + SILENCE;
  // run() never ends the process, however long it takes.
  if (ledger.isRunning) return Infinity;
  // The last beat may have come a whole interval before the thread got stuck.
  return silentSince + stallInterval + data.stallTimeout;
}
