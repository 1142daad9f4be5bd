import { createFolder, findFreePort } from './app.js';
import { startChild } from './child.js';

/** Resolves with the port of a Redis on loopback, which lasts as long as the test. */
export async function startRedis(t) {
  const port = await findFreePort();
  const command = ['redis-server', '--bind', '127.0.0.1', '--port', String(port), '--save', ''];
  await startChild(t, command, { cwd: createFolder(t) }).waitFor('Ready to accept');
  return port;
}
