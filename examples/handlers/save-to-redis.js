import { createClient } from 'redis';

/** It sets values and does not add to them, so a second attempt counts nothing twice. */
export default async function saveToRedis({ data: { url, key, views } }) {
  const client = createClient({ url, socket: { reconnectStrategy: false } });
  // The same error rejects the call that is under way.
  await client.on('error', () => {}).connect();
  await client.hSet(key, views);
  await client.close();
}
