// Published packages whose last work comes late, each beside a control without us.
import test from 'ava';
import { once } from 'node:events';
import { createServer } from 'node:http';
import { buffer } from 'node:stream/consumers';
import { readLines } from '../helpers/app.js';
import { READY, startSource, writeRecipe } from '../helpers/docs.js';

const CREATE = "const shutdown = (await import('lastrites')).createShutdown();";

const TRACED = `const tracer = (await import('dd-trace')).default.init({ flushInterval: 60_000, plugins: false });
  const pool = { end() {} };
  const server = (await import('node:http')).createServer((request, response) => {
    const span = tracer.startSpan('last-span');
    console.log('begun');
    setTimeout(() => response.setHeader('connection', 'close').end(span.finish()), 500);
  });`;
const LISTEN = "server.listen(0, '127.0.0.1', () => console.log('port', server.address().port));";

for (const [title, source] of [
  ['without us', `${TRACED} process.once('SIGTERM', () => server.close()); ${LISTEN}`],
  ['with drain', writeRecipe('dd-trace and Elastic APM', { before: TRACED, after: LISTEN })],
]) {
  test(`dd-trace delivers the spans of the last requests ${title}`, async (t) => {
    let traces = 0;
    const agent = createServer(async (request, response) => {
      if ((await buffer(request)).includes('last-span'))
        traces += Number(request.headers['x-datadog-trace-count']);
      response.end('{}');
    });
    await once(agent.listen(0, '127.0.0.1'), 'listening');
    t.teardown(() => agent.close().closeAllConnections());
    const app = startSource(t, source, {
      env: {
        DD_TRACE_AGENT_URL: `http://127.0.0.1:${agent.address().port}`,
        DD_INSTRUMENTATION_TELEMETRY_ENABLED: 'false',
        DD_REMOTE_CONFIGURATION_ENABLED: 'false',
        DD_CRASHTRACKING_ENABLED: 'false',
        DD_TRACE_STARTUP_LOGS: 'false',
      },
    });
    const url = `http://127.0.0.1:${(await app.waitFor(/port (\d+)/))[1]}`;
    const answers = Promise.all(Array.from({ length: 5 }, () => fetch(url)));
    await app.waitFor(/(begun\n){5}/);
    const [{ code }] = await Promise.all([app.kill(), answers]);
    t.deepEqual([code, traces], [0, 5]);
  });
}

const CONFIGURE = `log4js.configure({
    appenders: { file: { type: 'file', filename: 'appended' } },
    categories: { default: { appenders: ['file'], level: 'info' } },
  });
  const alive = setInterval(() => {}, 1e6);
  process.on('SIGTERM', () => { for (let line = 0; line < 5000; line++) log4js.getLogger().info(line); });`;
const LOG4JS = `import log4js from 'log4js'; ${CONFIGURE}`;

for (const [title, source] of [
  [
    'without us',
    `${LOG4JS} process.on('SIGTERM', () => log4js.shutdown(clearInterval(alive))); console.log('ready');`,
  ],
  [
    'from a function that returns nothing',
    `${LOG4JS} const shutdown = (await import('lastrites')).createShutdown();
    shutdown.register(() => log4js.shutdown()); ${READY}`,
  ],
  ['with the recipe', writeRecipe('log4js', { after: CONFIGURE + READY })],
]) {
  test(`log4js saves all of its log ${title}`, async (t) => {
    const app = startSource(t, source);
    await app.waitFor(/^ready$/m);
    const result = await app.kill();
    t.deepEqual([result.code, readLines(result).length], [0, 5000]);
  });
}

const ZONE = "await import('zone.js/node');";
const LISTENERS = `const alive = setInterval(() => {}, 1e6);
  process.on('exit', (code) => console.log('exit', code));
  process.on('SIGTERM', () => new Promise((resolve) => setTimeout(resolve, 300)).then(() => {
    clearInterval(alive);
    console.log('sent');
  }));`;

for (const [title, parts] of [
  ['without us', [ZONE, LISTENERS]],
  ['loaded before us', [ZONE, CREATE, LISTENERS]],
  ['loaded after us', [CREATE, ZONE, LISTENERS]],
  ['loaded after us and the listeners', [CREATE, LISTENERS, ZONE]],
  [
    'loaded before us, under afterApp',
    [ZONE, CREATE.replace('()', '({ afterApp: true })'), LISTENERS],
  ],
  [
    'loaded after us, under afterApp',
    [CREATE.replace('()', '({ afterApp: true })'), ZONE, LISTENERS],
  ],
]) {
  test(`under zone.js ${title}, listeners finish and exit listeners are called once`, async (t) => {
    const app = startSource(t, `${parts.join('\n')} console.log('ready');`);
    await app.waitFor(/^ready$/m);
    t.like(await app.kill(), { code: 0, lines: ['sent', 'exit 0'], stderr: '' });
  });
}

const MCP = `import { McpServer } from '@modelcontextprotocol/sdk/server/mcp.js';
  import { StdioServerTransport } from '@modelcontextprotocol/sdk/server/stdio.js';
  const server = new McpServer({ name: 'test', version: '1.0.0' });
  const search = () => new Promise((resolve) => setTimeout(resolve, 1000, { content: [{ type: 'text', text: 'found' }] }));`;
const CONNECT = 'await server.connect(new StdioServerTransport());';

for (const [title, source] of [
  ['without us', `${MCP} server.registerTool('search', {}, search); ${CONNECT}`],
  [
    'with the recipe, beside an interval',
    writeRecipe('A stdio server', { before: MCP, after: `setInterval(() => {}, 1e6); ${CONNECT}` }),
  ],
]) {
  test(`an MCP server answers the call that came with the end of its input ${title}`, async (t) => {
    const app = startSource(t, source, { stdio: ['pipe', 'pipe', 'pipe'] });
    const clientInfo = { name: 'test', version: '1.0.0' };
    const messages = [
      {
        id: 1,
        method: 'initialize',
        params: { protocolVersion: '2025-06-18', capabilities: {}, clientInfo },
      },
      { method: 'notifications/initialized' },
      { id: 2, method: 'tools/call', params: { name: 'search', arguments: {} } },
    ];
    app.child.stdin.end(
      messages.map((one) => `${JSON.stringify({ jsonrpc: '2.0', ...one })}\n`).join(''),
    );
    const { code, lines } = await app.done;
    t.like(JSON.parse(lines.at(-1)), { id: 2, result: { content: [{ text: 'found' }] } });
    t.is(code, 0);
  });
}
