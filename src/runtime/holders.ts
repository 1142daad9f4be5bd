// What holds the event loop. Node's public list has kinds only, and `process.report` takes 20 ms.
// So the handles themselves come from `process._getActiveHandles()`, which is undocumented.
import type { ChildProcess } from 'node:child_process';
import type { AddressInfo, Server, Socket } from 'node:net';
import { path } from './builtins.js';
import { tryCall } from './errors.js';
import { mayHaveOtherThreads } from './other-threads.js';
import { ListedName } from './resource-names.js';
import { getOurTimers } from './shared-state.js';
import { tryToDescribe } from './try-to-describe.js';

const MAX_NAMED = 10;

/** What is only counted, and not described one by one. */
const COUNTED = { 'file watcher': ListedName.fileWatcher, 'file request': ListedName.fileRequest };
/** What is only counted too, on a runtime that does not list its handles. */
const UNNAMED = {
  server: ListedName.tcpServer,
  connection: ListedName.tcpSocket,
  'UDP socket': ListedName.udpSocket,
};

/** Such as `a server on 127.0.0.1:8080` and `2 timers`. Our own, and stdio, are left out. */
export function listHolders(): string[] {
  return tryToDescribe(describeHolders) ?? [];
}

/** The handles that are referenced, or `undefined` where Node no longer tells. */
export function listHandles(): object[] | undefined {
  return tryCall(() => (Reflect.get(process, '_getActiveHandles') as () => object[])());
}

function describeHolders(): string[] {
  const kinds = process.getActiveResourcesInfo();
  const count = (name: RegExp): number => kinds.filter((kind) => name.test(kind)).length;
  const handles = listHandles();
  const ourTimers = [...getOurTimers()].filter((timer) => timer.hasRef()).length;
  const counted = Object.entries({ ...COUNTED, ...(!handles && UNNAMED) })
    .map(([noun, name]) => showCount(count(name), noun))
    .concat(showCount(count(ListedName.timer) - ourTimers, 'timer'))
    .concat(mayHaveOtherThreads() ? showCount(count(ListedName.messagePort), 'message port') : '')
    .filter(Boolean);

  const children = (handles ?? []).filter((one): one is ChildProcess => 'spawnfile' in one);
  const pipes = new Set<unknown>(children.flatMap(({ stdio }) => stdio));
  const sockets = (handles ?? []).filter((one): one is Socket => 'remoteAddress' in one);
  // Connections come last, and are looked up late, since a server can have thousands.
  const holders: (() => string)[] = [
    ...(handles ?? []).filter(isBound).map((server) => () => describeServer(server)),
    ...children.filter(isTheirs).map((child) => () => describeChild(child)),
    ...counted.map((text) => () => text),
    ...sockets
      .filter((socket) => !socket.destroyed && !pipes.has(socket) && !isStdio(socket))
      .map((socket) => () => describeConnection(socket)),
  ];
  const named = holders
    .slice(0, MAX_NAMED)
    .map((describe) => tryToDescribe(describe) ?? 'a handle');
  return holders.length > MAX_NAMED ? [...named, `${holders.length - MAX_NAMED} more`] : named;
}

function showCount(count: number, noun: string): string {
  return count > 0 ? `${count} ${noun}${count === 1 ? '' : 's'}` : '';
}

/** A server that listens, or a UDP socket. */
function isBound(handle: object): handle is Server {
  return (handle as Server).listening === true || 'addMembership' in handle;
}

function isTheirs({ spawnargs, exitCode, signalCode }: ChildProcess): boolean {
  // Despite its type, `spawnargs` holds the arguments as they were given: numbers and URLs too.
  const last: unknown = spawnargs.at(-1);
  const isHost = typeof last === 'string' && last.endsWith('lastrites-process-host.cjs');
  return !isHost && (exitCode ?? signalCode) === null;
}

function isStdio(socket: Socket): boolean {
  return [0, 1, 2].includes(Reflect.get(socket, 'fd') as number);
}

function describeServer(server: Server): string {
  const bound = server.address() as AddressInfo | string;
  const place = typeof bound === 'string' ? bound : showAddress(bound.address, bound.port);
  return `a ${'addMembership' in server ? 'UDP socket' : 'server'} on ${place}`;
}

/** The child's arguments are left out, since they may hold a secret. */
function describeChild({ pid, spawnfile }: ChildProcess): string {
  return `child ${pid} (${path.basename(spawnfile)})`;
}

function describeConnection(socket: Socket): string {
  const { remoteAddress, remotePort, connecting } = socket;
  if (connecting) return 'a connection that is being made';
  if (!remoteAddress) return 'a pipe or Unix socket';
  const direction = Reflect.get(socket, 'server') ? 'from' : 'to';
  return `a connection ${direction} ${showAddress(remoteAddress, remotePort)}`;
}

function showAddress(address: string, port?: number): string {
  return `${address.includes(':') ? `[${address}]` : address}:${port}`;
}
