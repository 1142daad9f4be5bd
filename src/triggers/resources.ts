// What each type of async resource means for the exit: whether it is work, and when that is over.
import { clock } from '../runtime/clock.js';
import { hasPendingIo } from '../runtime/pending-io.js';

const TICK = /^(TickObject|Microtask)$/;
const FILE_REQUEST = /^(FSREQ|FILEHANDLECLOSEREQ)/;
const SOCKET_REQUEST = /(WRITE|CONNECT|SHUTDOWN)WRAP$/;
const OTHER_REQUEST = /^(GET\w+REQWRAP|QUERYWRAP|UDPSENDWRAP)/;
const CRYPTO_JOB = /REQUEST$/;
const HTTP_MESSAGE = /^HTTP/;

/** All fields but `hasRef` are undocumented. docs/architecture.md says what happens without them. */
export interface Resource {
  hasRef?(): boolean;
  _idleTimeout?: number;
  _repeat?: number | null;
  _destroyed?: boolean;
  /** Of a crypto job that will call back. */
  ondone?: unknown;
  /** Of a zlib handle, while it is at work on a chunk. */
  buffer?: unknown;
}

export interface Tracked {
  isOpen(): boolean;
  holdsData?(): boolean;
  /** It is forgotten after its callback. */
  isOneOff?: boolean;
  isRepeating?: boolean;
  /** It merely puts a call off. */
  isDeferral?: boolean;
  isTick?: boolean;
}

const always = (): boolean => true;

/** Nothing for a resource that is no work. */
export function describeResource(
  type: string,
  resource: Resource,
  getDeadline: () => number,
): Tracked | undefined {
  if (type === 'PROMISE' || HTTP_MESSAGE.test(type)) return undefined;
  if (TICK.test(type)) return { isOpen: always, isOneOff: true, isDeferral: true, isTick: true };
  if (FILE_REQUEST.test(type)) return { isOpen: always, holdsData: always, isOneOff: true };
  // Some never call back: the write under a TLS socket, and a connect that fails at once.
  if (SOCKET_REQUEST.test(type)) return { isOpen: () => hasPendingIo('sockets'), isOneOff: true };
  if (OTHER_REQUEST.test(type)) return { isOpen: always, isOneOff: true };
  if (type === 'ZLIB') return { isOpen: () => Boolean(resource.buffer), holdsData: always };
  if (CRYPTO_JOB.test(type)) {
    // Without `ondone` it is synchronous, or from Node 24 one of Web Crypto's.
    const isOpen = (): boolean => resource.ondone !== undefined || hasPendingIo('namedPool');
    return { isOpen, holdsData: always, isOneOff: true };
  }
  if (!resource.hasRef) return undefined;
  const dueAt = clock.now() + (resource._idleTimeout ?? 0);
  const isRepeating = Boolean(resource._repeat);
  const isDeferral = type === 'Timeout' || type === 'Immediate';
  const isOpen = (): boolean =>
    resource.hasRef?.() === true && !resource._destroyed && dueAt <= getDeadline();
  return { isOpen, isRepeating, isDeferral, isOneOff: isDeferral && !isRepeating };
}
