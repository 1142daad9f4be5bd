// What only describes a shutdown cannot change it.
import { readStack } from '../../src/runtime/read-stack.ts';
import { runScript, shutDown, statuses } from '../helpers/app.js';
import test from '../helpers/test.js';

test('heldBy names a child whose last argument is a number or a URL', async (t) => {
  const { code, report } = await shutDown(t, ({ createShutdown }) => {
    const { spawn } = process.getBuiltinModule('child_process');
    spawn('sleep', [20]);
    spawn('sh', ['-c', 'sleep 20', new URL('file:///')]);
    createShutdown().register(() => {});
  });
  t.is(code, 0);
  t.regex(report.heldBy.join(), /\(sleep\).*\(sh\)/);
});

async function breakDescription({ createShutdown, block, args: { fault, ending } }) {
  const fail = () => {
    throw new Error('cannot be described');
  };
  const shutdown = createShutdown({ timeout: 20_000, triggers: ['SIGTERM', 'exit'] });
  if (fault === 'a handle') {
    const child = process.getBuiltinModule('child_process').spawn('sleep', ['20']);
    Object.defineProperty(child, 'spawnargs', { get: fail });
  }
  if (fault === 'a call site') {
    // As a tracer does that wraps the call sites for whoever sets this hook.
    Object.defineProperty(Error, 'prepareStackTrace', { get: () => fail, set() {} });
    process.on('SIGTERM', () => new Promise(setImmediate));
  }
  const returned = Object.defineProperty({}, 'getConnections', { get: fail });
  shutdown.register(() => (fault === 'a returned value' ? returned : undefined));
  shutdown.register(() => {}, { name: 'later', phase: 2, reserve: 19_000 });
  setInterval(() => {}, 1e6);
  await shutdown.ready();
  if (ending === 'process.exit()') process.exit();
  process.kill(process.pid);
  if (ending === 'a rescue') block();
}

for (const fault of ['a handle', 'a call site', 'a returned value']) {
  for (const ending of ['a signal', 'process.exit()', 'a rescue']) {
    test(`${fault} that throws as it is described changes nothing, after ${ending}`, async (t) => {
      const result = await runScript(t, breakDescription, { args: { fault, ending } });
      t.deepEqual(statuses(result), { anonymous: 'ok', later: 'ok' });
      t.is(result.code, ending === 'a rescue' ? 124 : 0);
    });
  }
}

test('a crash whose error cannot be printed still runs the handlers', async (t) => {
  const result = await runScript(t, ({ createShutdown }) => {
    createShutdown().register(() => {}, { name: 'save' });
    const error = new Error('the crash');
    error[Symbol.for('nodejs.util.inspect.custom')] = () => JSON.parse('{');
    setImmediate(() => {
      throw error;
    });
  });
  t.deepEqual([result.code, statuses(result)], [1, { save: 'ok' }]);
  t.regex(result.stderr, /the crash/);
});

test('a stack that cannot be read is left out, and a frame that is no path keeps its URL', async (t) => {
  t.is(await readStack(() => Promise.reject(new Error('disconnected'))), undefined);
  const frame = 'at flush (file:///a%2Fb.js:1:2)';
  t.is(await readStack(async () => `Error\n    ${frame}`), frame);
});

test('a function reporter leaves the advice on stderr', async (t) => {
  const { stderr } = await shutDown(
    t,
    ({ createShutdown }) => {
      createShutdown({ reporter() {} });
      process.on('SIGHUP', () => {});
    },
    { signal: 'SIGHUP' },
  );
  t.regex(stderr, /SIGHUP is ending the process/);
});
