// The differences that stand. Keep this list short.
//
// Each has `rules` of judge.js, the names of its `entries`, and a `reason`. `places`, `endings`,
// `stdouts` and `against` narrow it. Where plain Node delivers more and we are silent, `manual` is the
// heading under which the limit is stated.
import { MODULES } from './cells.js';

export const ACCEPTED = [
  {
    rules: ['code'],
    against: ['0.2'],
    places: ['no-promise'],
    endings: ['exit'],
    entries: ['logger: pino to a file is flushed'],
    reason: 'A write is in flight as the process exits. Here it lands, but nothing can tell us so.',
    manual: ['docs/api.md', 'Inside `process.exit()`'],
  },
  {
    rules: ['later', 'code'],
    against: ['0.2'],
    places: ['no-promise', 'listener'],
    entries: ['child: one that ignores SIGTERM is killed'],
    reason: 'A child that ignores the signal looks like one that is saving, which 0.2 cut short.',
    manual: ['docs/migrating.md', 'From lastrites 0.2'],
  },
  {
    rules: ['less'],
    against: ['0.2'],
    places: ['child'],
    stdouts: ['slow'],
    entries: ['stdout: a Node subprocess prints to it and exits at once'],
    reason: 'Node drops what it has queued for a pipe. 0.2 gave a child files, which had no bound.',
    manual: ['docs/guarantees.md', 'Limits'],
  },
  {
    rules: ['silent'],
    places: ['no-promise'],
    entries: [
      'request: fetch posts a batch',
      'request: http.request posts a batch',
      'server: one is closed with a request in flight',
      'timer: the flush comes after a pause',
    ],
    reason: "A function's timers, requests and servers are waited for only through its promise.",
    manual: ['docs/api.md', 'The end of the process'],
  },
  {
    rules: ['silent'],
    places: ['no-promise', 'listener'],
    entries: ['child: a worker is asked to save'],
    reason: 'A reply that is due from a worker cannot be seen.',
    manual: ['docs/guide.md', 'What the exit waits for'],
  },
  {
    rules: ['silent', 'less'],
    places: MODULES,
    entries: [
      'zlib: gzip with a callback',
      'zlib: gunzip fails',
      'crypto: pbkdf2 with a callback',
      'crypto: randomBytes names a file',
    ],
    reason: "A module's crypto or zlib job that it did not await races its end, in every release.",
    manual: ['docs/guarantees.md', 'Limits'],
  },
  {
    rules: ['silent'],
    places: MODULES,
    entries: ['request: http.request posts a batch'],
    reason: 'After a module returns, its writes finish, but nothing waits for an answer.',
    manual: ['docs/api.md', "A module's surroundings"],
  },
  {
    rules: ['silent'],
    entries: ['data: a Buffer is used as one'],
    reason: 'On a thread, a structured clone makes a Uint8Array of a Buffer.',
    manual: ['docs/api.md', '`data`, `transfer` and `parts`'],
  },
  {
    rules: ['silent'],
    places: MODULES,
    entries: [
      'file: a lock of proper-lockfile is left to signal-exit',
      'process: signal-exit has a callback',
      'logger: pino to a file is flushed',
      'logger: pino leaves its buffer to its exit listener',
      'logger: two modules share a pino logger',
      'logger: two modules have a pino logger each',
    ],
    reason: 'signal-exit has no `exit` listener for us to call, and pino adds none on a thread.',
    manual: ['docs/guarantees.md', 'Limits'],
  },
  {
    rules: ['silent'],
    places: ['promise', 'no-promise'],
    entries: ['logger: pino to stdout', 'child: one of execa is killed'],
    reason:
      'pino retries a full pipe from a timer, and execa has a `kill` of its own. We see neither.',
    manual: ['docs/guarantees.md', 'Limits'],
  },
];

export function findAccepted({ entry, place, ending, stdout }, { rule, against }) {
  const allows = (list, value) => list?.includes(value) ?? true;
  return ACCEPTED.find(
    (accepted) =>
      accepted.rules.includes(rule) &&
      accepted.entries.includes(entry.name) &&
      allows(accepted.places, place) &&
      allows(accepted.endings, ending) &&
      allows(accepted.stdouts, stdout) &&
      allows(accepted.against, against),
  );
}
