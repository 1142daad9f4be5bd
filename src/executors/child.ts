import type { ChildProcess, StdioOptions } from 'node:child_process';
import type { Socket } from 'node:net';
import type { ExitListenersResult } from '../run/ports.js';
import { fs } from '../runtime/builtins.js';
import { clock, settleBy } from '../runtime/clock.js';
import { describeError, type ErrorInfo } from '../runtime/error-info.js';
import { tryCall } from '../runtime/errors.js';
import { findRuntime } from '../runtime/executable.js';
import { hasWorkingDirectory } from '../runtime/file-access.js';
import { findHostFiles } from '../runtime/host-files.js';
import { killGroup, refusesSignals } from '../runtime/kill-group.js';
import { getSharedState } from '../runtime/shared-state.js';
import { findLogFiles, findNonBlocking, makeNonBlocking } from '../runtime/stdio.js';
import { ChildFiles, encodeRequest, EXIT_LISTENERS_POSITION } from './child-files.js';
import { ChildOutput, isShareable } from './child-output.js';
import { createStartEnv } from './host-environment.js';
import {
  AFTER_DEATH_VARIABLE,
  ChildFd,
  END_GROUP,
  IGNORED_SIGNALS,
  OUTPUT_WAITING,
  SPOOL_VARIABLE,
  type ChildMessage,
  type HostRequest,
  type Reply,
  type ResultSource,
  type RunRequest,
  type StandbyChild,
  type StandbyRequest,
} from './protocol.js';
import { crashWith, describeDeath, failToSend, type Runner, type RunnerOptions } from './runner.js';
import {
  diffSurroundings,
  findStandInFolder,
  readSurroundings,
  type Surroundings,
} from './surroundings.js';

/** How long to wait for a dead child's pipes, which a daemon that it started may hold open. */
const PIPE_CLOSE_MS = 50;
/** How often a child is started, if a signal keeps ending it before it is up. */
const MAX_STARTS = 5;

/** For a child that runs a handler if this process dies before it is sent anything else to run. */
export interface Standby {
  request: StandbyRequest;
  onSpawn(child: StandbyChild | undefined): void;
}

/** A child process in a group of its own. It runs one handler, and the group ends with it. */
export class Child implements Runner {
  readonly started: Promise<Reply>;
  readonly gone: Promise<ErrorInfo>;
  readonly #options: RunnerOptions;
  readonly #files = ChildFiles.open();
  readonly #output: ChildOutput | undefined;
  #child!: ChildProcess;
  /** The application's working directory, umask and user, as the child last had them. */
  #surroundings!: Surroundings;
  #onStack: ((stack: string) => void) | undefined;
  #answer: ((reply: Reply) => void) | undefined;
  #exitListenersResult: ExitListenersResult | undefined;
  #crash: ErrorInfo | undefined;
  #isUp = false;
  #isKilled = false;
  /** A watchdog knows of the request that is open, and would read its output after a takeover. */
  #isWatched = false;

  constructor(options: RunnerOptions, env: NodeJS.ProcessEnv, standby?: Standby) {
    this.#options = options;
    const isRelayed = this.#files && ![1, 2].every(isShareable);
    this.#output = isRelayed ? ChildOutput.open(options) : undefined;
    // If the data cannot be cloned, the handler's own attempt will say so.
    const request =
      standby &&
      tryCall(() => ({ ...standby.request, run: encodeRequest(standby.request.run, this.#files) }));
    const start = (count: number): Promise<ErrorInfo> => {
      const child = (this.#child = this.#spawn(env, request));
      standby?.onSpawn(describeStandby(child));
      const closed = new Promise((resolve) => child.once('close', resolve));
      return awaitDeath(child).then(async (death) => {
        // A supervisor signals every process at once, and a child ignores that only once it is up.
        const wasSignalled = IGNORED_SIGNALS.includes(child.signalCode as string);
        if (wasSignalled && !this.#isUp && !this.#isKilled && count < MAX_STARTS)
          return start(count + 1);
        this.kill();
        this.#exitListenersResult = this.exitListenersResult ?? { saved: [] };
        await settleBy(clock.now() + PIPE_CLOSE_MS, closed);
        return this.#crash ?? death;
      });
    };
    try {
      this.gone = start(1)
        .catch((error: unknown) => describeError(error))
        .finally(() => this.#closeFiles());
    } catch (error) {
      this.#closeFiles();
      throw error;
    }
    this.started = this.#await();
  }

  get died(): Promise<ErrorInfo> {
    return this.gone;
  }

  get exitListenersResult(): ExitListenersResult | undefined {
    return (this.#exitListenersResult ??= this.#files?.readLine(EXIT_LISTENERS_POSITION));
  }

  async send(request: HostRequest): Promise<Reply> {
    try {
      const message = request.type === 'run' ? this.#encode(request) : request;
      // A closed channel shows as the child's death, so the callback has nothing to add.
      this.#child.send(message, () => {});
    } catch (error) {
      return failToSend(error, request.type === 'run' ? request.part : undefined);
    }
    const reply = await this.#await();
    this.#isWatched = false;
    this.flush();
    if (request.type === 'load') return reply;
    if (request.part !== undefined) return { ...reply, isSpent: true };
    // Once the child is gone, all of its output has been passed on, ahead of the next phase's.
    this.kill();
    await this.gone;
    return { ...reply, isSpent: true };
  }

  flush(): void {
    if (this.#isOutputOurs) this.#output?.relay();
  }

  callExitListeners(): void {
    this.#isWatched = false;
    tryCall(() => this.#child.send({ type: 'finish' }, () => {}));
  }

  takeResultSource(): ResultSource {
    this.#isWatched = true;
    return { fd: this.#files?.fds.result, spools: this.#output?.spoolFiles };
  }

  /** The child's guard reads the stack, whatever its main thread is doing. */
  locate(): Promise<string | undefined> {
    return new Promise((resolve) => {
      this.#onStack = resolve;
      listSockets(this.#child)[ChildFd.lifeline]?.write('?');
    });
  }

  kill(): void {
    const child = this.#child;
    if (!this.#isKilled && child.pid !== undefined) {
      child.ref();
      const hasExited = (child.exitCode ?? child.signalCode) !== null;
      killGroup(child.pid, hasExited);
      if (!hasExited && refusesSignals(child.pid)) this.#askToEnd();
    }
    this.#isKilled = true;
    if (this.#isOutputOurs) this.#output?.relayRest();
  }

  get #isOutputOurs(): boolean {
    return !(this.#isWatched && getSharedState().isParked);
  }

  /**
   * Asks twice. The child's guard acts on the lifeline even if the child's main thread is stuck.
   * The IPC message cancels `afterDeath`, even if we die before it acts.
   */
  #askToEnd(): void {
    listSockets(this.#child)[ChildFd.lifeline]?.write(END_GROUP);
    tryCall(() => this.#child.send({ type: 'end' }, () => {}));
  }

  #encode(request: RunRequest): RunRequest {
    const encoded = encodeRequest(request, this.#files);
    const before = this.#surroundings;
    this.#surroundings = readSurroundings();
    return { ...encoded, surroundings: diffSurroundings(before, this.#surroundings) };
  }

  #closeFiles(): void {
    this.#files?.close();
    this.#output?.close();
  }

  #spawn(env: NodeJS.ProcessEnv, standby?: StandbyRequest): ChildProcess {
    const { spawn } = process.getBuiltinModule('node:child_process');
    const { getFlags, resourceLimits, write, logFiles = findLogFiles() } = this.#options;
    const heap = resourceLimits?.maxOldGenerationSizeMb;
    const flags = [...getFlags(), ...(heap ? [`--max-old-space-size=${Math.ceil(heap)}`] : [])];
    const fds = this.#files?.fds;
    const logs = ([1, 2] as const).map((fd) =>
      tryCall(() => logFiles[fd] && fs.openSync(logFiles[fd], 'a')),
    );
    const own = logs.map((log, index) => log || index + 1);
    const output = this.#output?.listFds(own);
    const stdio: StdioOptions = [
      'ignore',
      ...own.map((fd, index) => (isShareable(fd) ? fd : (output?.standard[index] ?? 'pipe'))),
      'ipc',
      'pipe',
      ...(fds ? [fds.result, fds.data] : []),
      ...(output?.forGuard ?? []),
    ];
    this.#surroundings = readSurroundings();
    const nonBlocking = findNonBlocking();
    const child = spawn(findRuntime(env), [...flags, findHostFiles().process], {
      detached: true,
      windowsHide: true,
      // The guard thread needs a working directory.
      cwd: hasWorkingDirectory() ? undefined : findStandInFolder(),
      env: {
        ...createStartEnv(env),
        [AFTER_DEATH_VARIABLE]: standby?.run.afterDeathMs?.toString(),
        [SPOOL_VARIABLE]: output && '1',
      },
      serialization: 'advanced',
      stdio,
    });
    makeNonBlocking(nonBlocking);
    for (const log of logs) if (log) fs.closeSync(log);
    // Sent before the child is up: the message waits in the channel even if this process dies.
    if (standby) tryCall(() => child.send(standby, () => {}));
    child.stdout?.on('data', (chunk: Buffer) => write(1, chunk));
    child.stderr?.on('data', (chunk: Buffer) => write(2, chunk));
    child.on('message', (message: Partial<ChildMessage> | null) => {
      const answer = message?.lastrites;
      if (!answer) return;
      this.#isUp = true;
      if ('saved' in answer) this.#exitListenersResult = answer;
      else if ('crash' in answer) this.#crash = answer.crash;
      else this.#answer?.(answer);
    });
    for (const socket of listSockets(child)) socket?.on('error', () => {}).unref();
    listSockets(child)[ChildFd.lifeline]?.on('data', (bytes: Buffer) => {
      const stack = bytes.toString().replaceAll(OUTPUT_WAITING, '');
      if (stack) this.#onStack?.(stack);
      this.flush();
    });
    return child;
  }

  /** The child holds the event loop only while an answer is due. */
  async #await(): Promise<Reply> {
    this.#child.ref();
    const answer = new Promise<Reply>((resolve) => (this.#answer = resolve));
    const reply = await Promise.race([answer, this.gone.then(crashWith)]);
    if (!this.#isKilled) this.#child.unref();
    this.#child.channel?.unref?.();
    return reply;
  }
}

/**
 * Kills the child that stands by for `afterDeath`. It is for a rescue, which has no `Child` object.
 */
export function killStandby({ pid, lifeline }: StandbyChild): void {
  killGroup(pid);
  if (lifeline !== undefined && refusesSignals(pid))
    tryCall(() => fs.writeSync(lifeline, END_GROUP));
}

function describeStandby(child: ChildProcess): StandbyChild | undefined {
  const socket = listSockets(child)[ChildFd.lifeline] as { _handle?: { fd?: number } } | undefined;
  return child.pid === undefined ? undefined : { pid: child.pid, lifeline: socket?._handle?.fd };
}

function awaitDeath(child: ChildProcess): Promise<ErrorInfo> {
  return new Promise((resolve) => {
    child.on('error', (error) => resolve(describeError(error)));
    child.on('exit', (code, signal) => {
      const how = signal ? `was killed by ${signal}` : `exited with code ${code}`;
      resolve(describeDeath(`its process ${how}`));
    });
  });
}

/** By descriptor. A child that could not be spawned may have no `stdio` at all. */
function listSockets(child: ChildProcess): (Socket | null | undefined)[] {
  return (child.stdio as unknown as (Socket | null)[] | undefined) ?? [];
}
