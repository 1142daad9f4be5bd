// The margins between the deadline and the end of the process, in ms.
//
//   past the deadline   what is over by then
//   250                 SILENCE_MS: a main thread that is stuck has lost the run
//   300                 OVERTIME_LIMIT_MS: the last handler is aborted
//   320                 WIND_DOWN_LIMIT_MS: it is terminated
//   350                 REPORT_LIMIT_MS: the report is out
//   450                 WATCHDOG_KILL_MS: the main thread has exited, or the watchdog kills it
//   480                 LAST_RESORT_MS: another process kills it
//   500                 EXIT_LIMIT_MS: the process is gone

export const EXIT_LIMIT_MS = 500;
/** For the kernel to take a killed process down. */
const TEARDOWN_MS = 50;
export const WATCHDOG_KILL_MS = EXIT_LIMIT_MS - TEARDOWN_MS;
export const LAST_RESORT_MS = WATCHDOG_KILL_MS + 30;
/** For the main thread to answer a request of the watchdog's that runs none of the user's code. */
export const MAIN_ANSWER_MS = 100;
export const REPORT_LIMIT_MS = WATCHDOG_KILL_MS - MAIN_ANSWER_MS;
/** For the report to be built and saved. */
const REPORT_MS = 30;
export const WIND_DOWN_LIMIT_MS = REPORT_LIMIT_MS - REPORT_MS;
/** A timer that is later than this was blocked. */
export const TIMER_JITTER_MS = 20;
export const OVERTIME_LIMIT_MS = WIND_DOWN_LIMIT_MS - TIMER_JITTER_MS;

/** What the remaining phases get when a blocked main thread has used up their time. */
export const OVERTIME_MS = 250;
/** From a module's abort to its termination: the documented 100 ms, less a late timer. */
export const ABORT_GRACE_MS = 90;
/** What a wait for a stack, a thread or output gets even when there is no time left. */
export const SHORT_WAIT_MS = 40;
/** For a terminated thread to end, a file request to return, or `process.exit()` to complete. */
export const JOIN_MS = 100;

/** Between two beats of a healthy main thread while the process is ending. */
export const BEAT_INTERVAL_MS = 50;
/** Between two looks of the watchdog's at that beat. */
export const WATCHDOG_TICK_MS = 20;
/** How long the main thread must be silent, once its time is up, to lose the run. */
export const SILENCE_MS = 5 * BEAT_INTERVAL_MS;
/** For a thread that was started ahead of time to have its module loaded. */
export const THREAD_START_MS = 90;
/** From the end of a stuck phase to the start of the next. It is set aside before each `reserve`. */
export const TAKEOVER_MS = SILENCE_MS + WATCHDOG_TICK_MS + SHORT_WAIT_MS + THREAD_START_MS;
/** Between two looks at what threads have printed, where no event says so. */
export const OUTPUT_INTERVAL_MS = 10;

/** Under the 10 s that Docker waits before SIGKILL. With no deadline, it limits our own waits. */
export const DEFAULT_TIMEOUT = 9000;

/**
 * A tenth of the time: what each later phase is left, the most that we hold a handler back for our
 * own reasons, and the least delay that a report blames on an earlier phase.
 */
export function getShare(ms: number): number {
  return ms / 10;
}

/** The share of the time that is left, for a wait that has to end even with no deadline. */
export function getShareOfRest(ms: number): number {
  return getShare(Math.min(ms, DEFAULT_TIMEOUT));
}
