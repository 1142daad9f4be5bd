import { isText } from '../../src/report/publish.js';
import { shortenFrame } from '../../src/report/text.js';
import { clock } from '../../src/runtime/clock.js';
import { DirectOutput } from '../../src/runtime/direct-output.js';
import type { WatchdogData } from '../../src/watchdog/messages.js';
import type { JournalReader } from './journal-reader.js';
import { MainThreadLink } from './main-thread-link.js';

/**
 * Prints where the main thread is busy, if `isWaiting` says that a signal still waits for it.
 * Resolves with whether a debugger has paused that thread, in which case nothing is printed.
 */
export async function sayWhereBusy(
  data: WatchdogData,
  journal: JournalReader,
  isWaiting: () => boolean,
): Promise<boolean> {
  const main = new MainThreadLink(data, { isInsideExit: false });
  const isPaused = await main.probe();
  const frame = isPaused ? undefined : (await main.locate())?.split('\n')[0];
  main.close();
  const signal = journal.signals.pending?.signal;
  if (isPaused || !isWaiting() || !isText(data.targets)) return isPaused;

  journal.read();
  const where = frame ? shortenFrame(frame) : 'in a native call';
  const left = Math.max(0, journal.dueAt - clock.now());
  const words = [
    `lastrites: ${signal} is waiting for the main thread, which is busy ${where}.`,
    left === Infinity ? 'It has no time limit.' : `It has ${(left / 1000).toFixed(1)} s left.`,
    ...(signal === 'SIGINT' ? ['Press Ctrl+C again to end the wait.'] : []),
  ];
  new DirectOutput(data.logFiles).write(2, `${words.join(' ')}\n`);
  return false;
}
