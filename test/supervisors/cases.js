// Each case has the supervisor that it runs `under`, what that is `given` (see inside/), and the
// fields that are `expected` in its result.
const EVENTS = 30_000;
/** Twenty parts. A rescue starts no more threads than there are parts, so a few would prove little. */
const MANY = 200_000;
const ALL_SAVED = { saved: EVENTS, doubled: 0 };
const KILL_MAIN = 'kill --kill-whom=main -s KILL';

const SYSTEMD = {
  stop: [{ mode: 'lock' }, { code: 'success 0', ...ALL_SAVED, unlocked: 'SIGTERM' }],
  stuck: [{ mode: 'stuck' }, { code: 'exit-code 124', ...ALL_SAVED }],
  killed: [
    { mode: 'lock', stop: KILL_MAIN },
    { code: 'signal 9', unlocked: 'death' },
  ],
  'killed, KillMode=mixed': [
    { mode: 'lock', stop: KILL_MAIN, more: 'KillMode=mixed' },
    { code: 'signal 9', unlocked: '' },
  ],
  'under a task limit it fails at start-up, or works': [
    { mode: 'exit', taskLimits: [9, 10, 11, 12, 13, 14, 15, 16, 17] },
    { someRefused: true, lostUnder: [], code: 'success 0', ...ALL_SAVED },
  ],
};

const CLEAN_STOP = { code: 0, ...ALL_SAVED, reported: 0 };
const TIMED_OUT = { code: 124, ...ALL_SAVED, reported: 124 };

const DOCKER = {
  stop: [{ mode: 'lock' }, { ...CLEAN_STOP, unlocked: 'SIGTERM' }],
  hardened: [
    { mode: 'lock', flags: '--init --read-only --user 1000 --cap-drop ALL' },
    { ...CLEAN_STOP, unlocked: 'SIGTERM' },
  ],
  stuck: [{ mode: 'stuck' }, TIMED_OUT],
  'in a native call, as PID 1': [{ mode: 'native' }, { code: 133, reported: 124 }],
  'in a native call, with --init': [
    { mode: 'native', flags: '--init' },
    { code: 137, reported: 124 },
  ],
  killed: [
    { mode: 'lock', flags: '--init', stop: 'kill' },
    { code: 137, unlocked: '' },
  ],
};

/** The README's example, which has no routes to probe. */
const README = { program: 'server.js' };
const PID_1 = { ...README, spec: { shareProcessNamespace: false } };
const HARDENED = {
  runAsUser: 1000,
  runAsNonRoot: true,
  readOnlyRootFilesystem: true,
  allowPrivilegeEscalation: false,
  capabilities: { drop: ['ALL'] },
};
/** The manual's probe would take half a minute to give up. */
const QUICK_PROBE = { periodSeconds: 1, failureThreshold: 2 };

const KUBERNETES = {
  'a deletion under requests': [
    { stop: 'delete under requests' },
    {
      code: 0,
      reported: 0,
      failed: 0,
      answered: 21,
      saved: EVENTS + 21,
      doubled: 0,
      readiness: 503,
    },
  ],
  'a deletion with a hung request': [{ request: '/hang' }, { ...TIMED_OUT, logged: 124 }],
  'a hung request and too short a grace period': [
    { request: '/hang', spec: { terminationGracePeriodSeconds: 10 } },
    { code: 137, saved: 0, reported: null },
  ],
  'a spinning handler': [{ ...README, mode: 'spin' }, TIMED_OUT],
  'a liveness probe on a stuck thread': [
    { request: '/spin', stop: 'restart', liveness: QUICK_PROBE },
    { ...TIMED_OUT, restarts: 1 },
  ],
  'a liveness probe with a short grace period of its own': [
    {
      request: '/spin',
      stop: 'restart',
      liveness: { ...QUICK_PROBE, terminationGracePeriodSeconds: 2 },
    },
    { code: 137, saved: 0, reported: null, restarts: 1 },
  ],
  'the termination message of a deleted pod, hardened': [
    { stop: 'delete under kubectl', container: { securityContext: HARDENED } },
    { ...CLEAN_STOP, watched: 0, afterwards: 404 },
  ],
  'the termination message of a long report': [
    { mode: 'many handlers' },
    { code: 0, ...ALL_SAVED, messageBytes: 4096, hasSummary: true },
  ],
  'a flush to an emptyDir': [{ emptyDir: true }, { code: 0, reported: 0, saved: 0 }],
  'an early SIGTERM, as PID 1': [
    { ...README, mode: 'slow start', spec: { ...PID_1.spec, terminationGracePeriodSeconds: 15 } },
    { code: 137, saved: 0, reported: null },
  ],
  'an early SIGTERM, with shareProcessNamespace': [
    { ...README, mode: 'slow start' },
    { code: 143 },
  ],
  'in a native call, as PID 1': [
    { ...PID_1, mode: 'native' },
    { code: 133, reported: 124 },
  ],
  'in a native call, with shareProcessNamespace': [
    { ...README, mode: 'native' },
    { code: 137, reported: 124 },
  ],
  'a small pod, 128Mi on 4 cores, with 200,000 events': [
    { ...README, cores: 4, limits: { memory: '128Mi' }, events: MANY },
    { ...CLEAN_STOP, saved: MANY },
  ],
  'a small pod, 256Mi on 8 cores, with a spinning handler': [
    { ...README, cores: 8, limits: { memory: '256Mi' }, mode: 'spin', events: MANY },
    { ...TIMED_OUT, saved: MANY },
  ],
  'a small pod, 128Mi on 16 cores': [
    { ...README, cores: 16, limits: { memory: '128Mi' } },
    CLEAN_STOP,
  ],
  'a small pod, 256Mi on 32 cores': [
    { ...README, cores: 32, limits: { memory: '256Mi' } },
    CLEAN_STOP,
  ],
  // os.availableParallelism() follows the quota on Node 24, so run this on Node 20, where it does not.
  'a small pod, 500m on 16 cores, with a spinning handler': [
    { ...README, cores: 16, limits: { cpu: '500m' }, mode: 'spin', events: MANY },
    { ...TIMED_OUT, saved: MANY },
  ],
};

const TABLES = { systemd: SYSTEMD, docker: DOCKER, kubernetes: KUBERNETES };

export const CASES = Object.entries(TABLES).flatMap(([under, table]) =>
  Object.entries(table).map(([title, [given, expected]]) => ({
    name: `${under}: ${title}`,
    under,
    given: { events: EVENTS, mode: '', ...given },
    expected: { wasReady: true, ...expected },
  })),
);
