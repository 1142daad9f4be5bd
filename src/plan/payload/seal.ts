// Inside `process.exit()` and in a rescue, a module's data passes through the watchdog. A clone
// there would double the cost, and keep that thread from watching. So large data is sealed: put in
// a port, or serialized, so that the watchdog passes it on unread.
import { workerThreads } from '../../runtime/builtins.js';
import { IS_NODE } from '../../runtime/is-node.js';
import { encodePayload } from './payload.js';
import type { Payload, Step } from '../types.js';

/** Smaller data is cloned in less time than a channel takes to open. */
const WORTH_SEALING = 2 ** 14;
/** Bun and Deno are not known to keep a port's messages as it moves between threads. */
const CAN_SEAL = IS_NODE;

/** Throws if the data cannot be cloned. */
export function seal(payload: Payload, { where }: Step): Payload {
  const { data, transfer, size = 0 } = payload;
  if (size < WORTH_SEALING || !CAN_SEAL) return payload;
  if (where === 'process') return { data: undefined, transfer: [], encoded: encode(payload) };
  const { port1, port2 } = new workerThreads.MessageChannel();
  try {
    port1.postMessage(data, transfer);
  } finally {
    port1.close();
  }
  return { data: undefined, transfer: [port2], port: port2 };
}

/** The data, whether or not it has come in a port. */
export function unseal({ data, port }: Pick<Payload, 'data' | 'port'>): unknown {
  if (!port) return data;
  try {
    return workerThreads.receiveMessageOnPort(port)?.message;
  } finally {
    port.close();
  }
}

/** For data that cannot be cloned, it throws as `postMessage` does. */
function encode(payload: Payload): Uint8Array {
  try {
    return encodePayload(payload);
  } catch (error) {
    throw Object.assign(error as Error, { name: 'DataCloneError' });
  }
}
