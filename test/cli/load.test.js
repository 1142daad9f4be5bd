// What `lastrites bench --load` counts after the signal.
import { join } from 'node:path';
import { createProject, findFreePort, ROOT } from '../helpers/app.js';
import { startChild } from '../helpers/child.js';
import test from '../helpers/test.js';

/** Measures a server under a budget. `source` defines `answer`, and how it shuts down. */
async function bench(t, source, runs = 1) {
  const port = await findFreePort();
  const app = `import { createServer } from 'node:http';
    import { Server } from 'node:net';
    import { createShutdown } from 'lastrites';
    import { drain } from 'lastrites/http';
    let isStopping = false;
    process.on('SIGTERM', () => (isStopping = true));
    const server = createServer((request, response) => answer(request, response));
    // Unlike server.close(), this leaves idle connections open.
    const closePort = () => Server.prototype.close.call(server);
    ${source}
    server.listen(${port}, '127.0.0.1');`;
  const options = `--runs ${runs} --warmup 0 --port ${port} --load / --budget 9000 --json`;
  const command = [join(ROOT, 'dist/cli.js'), 'bench', ...options.split(' '), '--'];
  const cwd = createProject(t, { 'app.js': app });
  const result = await startChild(t, [process.execPath, ...command, process.execPath, 'app.js'], {
    cwd,
  }).done;
  const { version, requests } = JSON.parse(result.stdout);
  t.is(version, 1);
  return { ...result, ...requests };
}

/** Serves the connections that it had before the signal, and treats later ones with `fault`. */
const failNewConnections = (fault) => `
  server.on('connection', (socket) => (socket.isNew = isStopping));
  function answer({ socket }, response) {
    if (isStopping) response.setHeader('Connection', 'close');
    if (socket.isNew) ${fault};
    else response.end();
  }`;

for (const [title, fault, status] of [
  ['answers 500', 'response.writeHead(500).end()', 500],
  ['resets its connections', 'socket.resetAndDestroy()', 'none'],
]) {
  test(`a server that ${title} all through its delay fails the budget`, async (t) => {
    const source = `${failNewConnections(fault)}
      createShutdown().register(drain(server, { delay: 1000 }));`;
    const { code, stderr, statuses } = await bench(t, source);
    t.regex(stderr, /requests were lost/);
    t.true(statuses[status] > 16, 'A client goes on after a loss.');
    t.is(code, 1);
  });
}

for (const delay of [0, 200]) {
  test(`a healthy drain with a delay of ${delay} meets the budget`, async (t) => {
    const source = `const answer = (request, response) => response.end();
      createShutdown().register(drain(server, { delay: ${delay} }));`;
    const { code, stderr, lost, statuses } = await bench(t, source, 2);
    t.deepEqual([code, stderr, lost, Object.keys(statuses)], [0, '', 0, ['200']]);
  });
}

test('a connection that the closing port resets before it is accepted is no loss', async (t) => {
  // At the first new connection, the server blocks while the others queue up, and closes the port.
  const source = `function answer(request, response) {
      if (isStopping) response.setHeader('Connection', 'close');
      response.end();
    }
    server.on('connection', () => {
      if (isStopping && server.listening) {
        Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, 500);
        closePort();
      }
    });`;
  const { code, lost, unaccepted, statuses } = await bench(t, source);
  t.deepEqual([code, lost, Object.keys(statuses)], [0, 0, ['200']]);
  t.true(unaccepted > 0);
});

test('a request that was accepted, and is cut as the port closes, is lost', async (t) => {
  const { code, lost } = await bench(t, failNewConnections('process.exit()'));
  t.deepEqual([code, lost > 0], [1, true]);
});

test('a reset of a connection that has been in use is a loss, though the port has closed', async (t) => {
  const source = `function answer({ socket }, response) {
      if (!isStopping) return void response.end();
      closePort();
      socket.resetAndDestroy();
    }`;
  const { code, lost } = await bench(t, source);
  t.deepEqual([code, lost > 0], [1, true]);
});
