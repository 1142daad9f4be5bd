// The applications that the cases run, made of the manual's snippets. MODE adds a fault to one.
import assert from 'node:assert/strict';
import { readSnippets } from '../helpers/docs.js';

const [example, flush] = readSnippets('README.md', 'lastrites');
const [kubernetes] = readSnippets('docs/deploying.md', 'Kubernetes');
const [registerFlush] =
  /^shutdown\.register\(new URL\('\.\/flush\.js'[^]*?(?=^await shutdown\.ready)/m.exec(example) ??
  assert.fail("The README's example no longer registers ./flush.js before ready().");

const START = `import fs from 'node:fs';
  const { MODE, EVENTS, OUT = '.' } = process.env;
  process.chdir(OUT);
  const tellReady = () => fs.writeFileSync('ready', String(fs.readdirSync('/proc/self/task').length));`;
const FILL = `for (let id = 0; id < Number(EVENTS); id++) events.push({ url: '/page/' + id, at: Date.now() });`;

/** The README's example, whole. */
const SERVER = `${START}
  process.env.PORT = 0;
  if (MODE === 'slow start') {
    tellReady();
    await new Promise((resolve) => setTimeout(resolve, 6000));
  }
  ${example}
  ${FILL}
  if (MODE === 'lock')
    shutdown.register(new URL('./unlock.js', import.meta.url), { isolate: 'process', afterDeath: true, phase: 3 });
  if (MODE === 'spin') shutdown.register(function spin() { for (;;); }, { phase: 1 });
  // Inside process.exit(), the watchdog needs threads of its own.
  if (MODE === 'exit') process.on('SIGTERM', () => process.exit());
  await shutdown.ready();
  tellReady();
  if (MODE === 'stuck') for (;;);
  if (MODE === 'native')
    process.getBuiltinModule('child_process').spawnSync(process.execPath, ['-e', 'setTimeout(() => {}, 1e5)']);`;

/** The manual's snippet for Kubernetes with the README's flush. `app` stands in for Express. */
const SERVICE = `${START}
  import { createServer } from 'node:http';
  import { createShutdown } from 'lastrites';
  import { drain } from 'lastrites/http';
  let events = [];
  ${FILL}
  const routes = new Map();
  const note = (request, response) => {
    events.push({ url: request.url, at: Date.now() });
    response.end('noted');
  };
  const app = {
    get: (path, route) => routes.set(path, route),
    listen: (port) =>
      createServer((request, response) => {
        response.sendStatus = (status) => response.writeHead(status).end();
        (routes.get(request.url) ?? note)(request, response);
      }).listen(port),
  };
  app.get('/slow', (request, response) => setTimeout(note, 9000, request, response));
  app.get('/hang', () => {});
  app.get('/spin', () => { for (;;); });
  ${kubernetes}
  ${registerFlush}
  if (MODE === 'many handlers')
    for (let count = 0; count < 60; count++) shutdown.register(() => {}, { name: 'handler ' + count });
  await shutdown.ready();
  tellReady();`;

const UNLOCK = `import { appendFileSync } from 'node:fs';
  import { setTimeout as sleep } from 'node:timers/promises';
  export default ({ reason }) => sleep(300).then(() => appendFileSync('unlocked', reason.signal ?? reason.event));`;

export const PROGRAMS = {
  'package.json': '{"type":"module"}',
  'server.js': SERVER,
  'service.js': SERVICE,
  'flush.js': flush,
  'unlock.js': UNLOCK,
};
