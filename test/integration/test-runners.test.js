import test from 'ava';
import { join } from 'node:path';
import { bin, HEAVY, ROOT, runCommand } from '../helpers/app.js';
import { createPackedProject } from '../helpers/packed.js';

const RUNNERS = {
  'Vitest in forks': [bin('vitest', HEAVY), 'run', '--globals', '--pool=forks'],
  'Vitest in threads': [bin('vitest', HEAVY), 'run', '--globals', '--pool=threads'],
  Jest: [bin('jest', HEAVY), '--no-cache'],
};
const APP = `const shutdown = require('lastrites').createShutdown();
  shutdown.register(() => { throw new Error('cleanup'); });
  shutdown.register(__dirname + '/flush.cjs');`;
const FLUSH = { 'flush.cjs': 'module.exports = () => {}' };

for (const [name, command] of Object.entries(RUNNERS)) {
  for (const [title, body] of [
    ['passes', ''],
    ['leaks a rejection', 'void Promise.reject(new Error("leaked"));'],
    ['throws from a timer', 'setTimeout(() => { throw new Error("late"); });'],
  ]) {
    test(`${name} has the same verdict with us on a test that ${title}`, async (t) => {
      const verdict = async (app) => {
        const tests = `require('./app.cjs');
          test('one', async () => { ${body} await new Promise((resolve) => setTimeout(resolve, 50)); });`;
        const { code, stderr } = await runCommand(
          t,
          createPackedProject(t, { ...FLUSH, 'app.cjs': app, 'a.test.js': tests }),
          command,
        );
        t.notRegex(stderr, /lastrites|did not exit/i);
        return code;
      };
      const code = await verdict(APP);
      t.is(code, await verdict(''));
      if (!body) t.is(code, 0);
    });
  }

  test(`${name}: run() resolves under fake timers that were installed before our import`, async (t) => {
    const tests = `${name === 'Jest' ? 'jest' : 'vi'}.useFakeTimers();
      test('one', async () => {
        const shutdown = require('lastrites').createShutdown({ reporter: false });
        shutdown.register(() => new Promise(() => {}), { timeout: 50 });
        for (const isolate of ['thread', 'thread', 'thread', 'process']) shutdown.register(__dirname + '/flush.cjs', { isolate, phase: 2 });
        shutdown.register(require('lastrites/http').drain(require('node:http').createServer(), { delay: 10 }), { phase: 3 });
        expect((await shutdown.run()).handlers.map(({ status }) => status).join()).toBe('timeout,ok,ok,ok,ok,ok');
        await shutdown.dispose();
      });`;
    const { code, stdout, stderr } = await runCommand(
      t,
      createPackedProject(t, { ...FLUSH, 'a.test.js': tests }),
      command,
    );
    t.is(code, 0, stdout + stderr);
  });
}

test('ts-jest loads every entry point', async (t) => {
  const compilerOptions = {
    module: 'node16',
    isolatedModules: true,
    target: 'es2022',
    typeRoots: [join(ROOT, 'node_modules/@types')],
  };
  const cwd = createPackedProject(t, {
    'tsconfig.json': JSON.stringify({ compilerOptions }),
    'a.test.ts': `import { createShutdown } from 'lastrites';
      import adeiu from 'lastrites/adeiu';
      import { CleanupRegistry } from 'lastrites/cleanup-registry';
      import { drain } from 'lastrites/http';
      import { listSignals } from 'lastrites/shutdown-cleanup';
      test('one', async () => {
        expect([adeiu, CleanupRegistry, drain, listSignals].map((one) => typeof one)).toEqual(Array(4).fill('function'));
        expect((await createShutdown().run()).status).toBe('ok');
      });`,
  });
  const { code, stderr } = await runCommand(t, cwd, [...RUNNERS.Jest, '--preset', 'ts-jest']);
  t.is(code, 0, stderr);
});
