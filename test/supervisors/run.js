// npm run test:supervisors
// The README's example under the manual's systemd unit and Dockerfile, on the Node that runs this.
import assert from 'node:assert/strict';
import { chmodSync, cpSync } from 'node:fs';
import { join } from 'node:path';
import { after, test } from 'node:test';
import { createFolder, writeFiles } from '../helpers/app.js';
import { readSnippets } from '../helpers/docs.js';
import { createPackedProject } from '../helpers/packed.js';
import { runInGuest } from './guest.js';

const EVENTS = 30_000;
const [example, flush] = readSnippets('README.md', 'lastrites');
const SERVER = `import fs from 'node:fs';
  const { MODE, OUT = '.' } = process.env;
  process.chdir(OUT);
  process.env.PORT = 0;
  ${example}
  for (let id = 0; id < ${EVENTS}; id++) events.push({ id });
  if (MODE === 'lock')
    shutdown.register(new URL('./unlock.js', import.meta.url), { isolate: 'process', afterDeath: true, phase: 3 });
  // Inside process.exit(), the watchdog needs threads of its own.
  if (MODE === 'exit') process.on('SIGTERM', () => process.exit());
  await shutdown.ready();
  fs.writeFileSync('ready', String(fs.readdirSync('/proc/self/task').length));
  if (MODE === 'stuck') for (;;);
  if (MODE === 'native')
    process.getBuiltinModule('child_process').spawnSync(process.execPath, ['-e', 'setTimeout(() => {}, 1e5)']);`;
const UNLOCK = `import { appendFileSync } from 'node:fs';
  import { setTimeout as sleep } from 'node:timers/promises';
  export default ({ reason }) => sleep(300).then(() => appendFileSync('unlocked', reason.signal ?? reason.event));`;

const context = { teardown: after };
const folder = createFolder(context);
const files = {
  'package.json': '{"type":"module"}',
  'server.js': SERVER,
  'flush.js': flush,
  'unlock.js': UNLOCK,
};
cpSync(createPackedProject(context, files, { tools: false }), join(folder, 'app'), {
  recursive: true,
});
chmodSync(folder, 0o755);
cpSync(process.execPath, join(folder, 'node'));
cpSync(new URL('cases.mjs', import.meta.url), join(folder, 'cases.mjs'));
writeFiles(folder, {
  unit: readSnippets('docs/deploying.md', 'systemd', 'ini')[0],
  Dockerfile: readSnippets('docs/deploying.md', 'Docker', 'dockerfile')[0],
});
const { log, output } = runInGuest(folder, createFolder(context));
console.log(output);
const lines = output.split(/\r?\n/).filter((line) => line.startsWith('{'));
const results = new Map(lines.map((line) => JSON.parse(line)).map((one) => [one.name, one]));

const saved = EVENTS;
for (const [name, expected] of Object.entries({
  'systemd: stop': { code: 'success 0', saved, unlocked: 'SIGTERM' },
  'systemd: stuck': { code: 'exit-code 124', saved },
  'systemd: killed': { code: 'signal 9', unlocked: 'death' },
  'systemd: killed, KillMode=mixed': { code: 'signal 9', unlocked: '' },
  'TasksMax=17': { code: 'success 0', saved },
  'docker: stop': { code: 0, saved, unlocked: 'SIGTERM', reported: 0 },
  'docker: hardened': { code: 0, saved, unlocked: 'SIGTERM', reported: 0 },
  'docker: stuck': { code: 124, saved, reported: 124 },
  'docker: in a native call, as PID 1': { code: 133, reported: 124 },
  'docker: in a native call, with --init': { code: 137, reported: 124 },
  'docker: killed': { code: 137, unlocked: '' },
})) {
  void test(name, () => {
    assert.ok(results.has(name), `The case did not run. The guest's console:\n${log.slice(-3000)}`);
    assert.deepEqual(results.get(name), { ...results.get(name), wasReady: true, ...expected });
  });
}

void test('under a task limit it fails at start-up, or works', () => {
  const limited = [...results.values()].filter(({ name }) => name.startsWith('TasksMax'));
  assert.ok(limited.some(({ wasReady }) => !wasReady));
  for (const one of limited.filter(({ wasReady }) => wasReady))
    assert.deepEqual([one.code, one.saved], ['success 0', EVENTS], one.name);
});
