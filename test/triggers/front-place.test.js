// Libraries that move their listener to the front whenever another is added, as posthog-node does.
import { shutDown } from '../helpers/app.js';
import test from '../helpers/test.js';

async function besideRival({
  createShutdown,
  sleep,
  log,
  args: { name, defer, isFresh, afterApp },
}) {
  const make = () => Object.assign(() => {}, { isRival: true });
  let [mine, moves] = [make(), 0];
  const keepFirst = () => {
    if (process.rawListeners(name)[0] === mine) return;
    if (++moves > 100) process.kill(process.pid, 'SIGKILL');
    const old = mine;
    if (isFresh) mine = make();
    process.off(name, old).prependListener(name, mine);
  };
  process.on(name, mine).on('newListener', (event, added) => {
    if (event === name && !added.isRival) globalThis[defer](keepFirst);
  });
  const shutdown = createShutdown({ afterApp });
  shutdown.register(() => log('ran'));
  for (let seen; seen !== moves; await sleep(50)) seen = moves;
  process.on('SIGINT', () => shutdown.exit());
  return shutdown;
}

for (const args of [
  { name: 'unhandledRejection', defer: 'queueMicrotask' },
  { name: 'uncaughtException', defer: 'queueMicrotask', isFresh: true },
  { name: 'SIGTERM', defer: 'setImmediate', isFresh: true },
  { name: 'SIGTERM', defer: 'setTimeout', afterApp: true },
]) {
  test(`we give way to a listener that keeps itself first: ${JSON.stringify(args)}`, async (t) => {
    const result = await shutDown(t, besideRival, { args, signal: 'SIGINT' });
    t.like(result, { code: 0, lines: ['ran'], stderr: '' });
  });
}

test('a listener that is prepended beside such a library, and not for the first time, is followed', async (t) => {
  const result = await shutDown(t, async ({ createShutdown, sleep, log }) => {
    const rival = () => {};
    process.on('SIGTERM', rival).on('newListener', (name, added) => {
      if (name === 'SIGTERM' && added !== rival)
        queueMicrotask(() => process.off(name, rival).prependListener(name, rival));
    });
    const shutdown = createShutdown();
    const send = async () => log(await sleep(200, 'sent'));
    for (let round = 0; round < 3; round++) {
      await sleep(5);
      process.off('SIGTERM', send).prependListener('SIGTERM', send);
    }
    return shutdown;
  });
  t.like(result, { code: 0, lines: ['sent'] });
});
