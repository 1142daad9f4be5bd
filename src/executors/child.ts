import type { ChildProcess } from 'node:child_process';
import type { Socket } from 'node:net';
import { fs, os, path } from '../runtime/builtins.js';
import { clock, settleBy } from '../runtime/clock.js';
import { describeError, type ErrorInfo } from '../runtime/error-info.js';
import { tryCall } from '../runtime/errors.js';
import { findHostFiles, hasWorkingDirectory } from '../runtime/files.js';
import { killGroup } from '../runtime/kill-group.js';
import { createStartEnv } from './host-environment.js';
import {
  AFTER_DEATH_VARIABLE,
  ChildFd,
  Lifeline,
  type ChildMessage,
  type HostRequest,
  type Reply,
  type ResultSource,
  type StandbyRequest,
} from './protocol.js';
import { crashWith, describeDeath, failToSend, type Runner, type RunnerOptions } from './runner.js';

/** How long to wait for a dead child's pipes, which a daemon that it started may hold open. */
const PIPE_CLOSE_MS = 50;

/** Windows, Bun and Deno cannot give a child copies of our own descriptors. */
const CAN_SHARE_FDS =
  process.platform !== 'win32' && !process.versions.bun && !process.versions.deno;

/** A child process in a group of its own. It runs one handler, and the group ends with it. */
export class Child implements Runner {
  readonly started: Promise<Reply>;
  readonly gone: Promise<ErrorInfo>;
  readonly #child: ChildProcess;
  #resultFd = openResultFile();
  #answer: ((reply: Reply) => void) | undefined;
  #isKilled = false;

  /** With `standby`, it runs that if this process dies before it is sent anything else to run. */
  constructor(options: RunnerOptions, env: NodeJS.ProcessEnv, standby?: StandbyRequest) {
    const { spawn } = process.getBuiltinModule('node:child_process');
    const heap = options.resourceLimits?.maxOldGenerationSizeMb;
    const flags = [
      ...options.getFlags(),
      ...(heap ? [`--max-old-space-size=${Math.ceil(heap)}`] : []),
    ];
    const extra = CAN_SHARE_FDS ? [this.#resultFd ?? ('ignore' as const), 1, 2] : [];
    // Output is piped: a child with our descriptors as its own would switch them to blocking mode.
    const child = (this.#child = spawn(process.execPath, [...flags, findHostFiles().process], {
      detached: true,
      windowsHide: true,
      // The guard thread needs a working directory. If ours is gone, /proc serves: relative
      // writes fail there too.
      cwd: hasWorkingDirectory() ? undefined : ['/proc', '/'].find((name) => fs.existsSync(name)),
      env: {
        ...createStartEnv(env),
        [AFTER_DEATH_VARIABLE]: standby?.run.afterDeathMs?.toString(),
      },
      serialization: 'advanced',
      stdio: ['ignore', 'pipe', 'pipe', 'ipc', 'pipe', ...extra],
    }));
    // Sent before the child is up: the message waits in the channel even if this process dies.
    if (standby) tryCall(() => child.send(standby, () => {}));
    const closed = new Promise((resolve) => child.once('close', resolve));
    this.gone = new Promise<ErrorInfo>((resolve) => {
      child.on('error', (error) => resolve(describeError(error)));
      child.on('exit', (code, signal) => {
        const how = signal ? `was killed by ${signal}` : `exited with code ${code}`;
        resolve(describeDeath(`its process ${how}`));
      });
    }).then(async (death) => {
      this.kill();
      if (this.#resultFd !== undefined) fs.closeSync(this.#resultFd);
      this.#resultFd = undefined;
      await settleBy(clock.now() + PIPE_CLOSE_MS, closed);
      return death;
    });
    child.stdout?.on('data', (chunk: Buffer) => options.write(1, chunk));
    child.stderr?.on('data', (chunk: Buffer) => options.write(2, chunk));
    child.on('message', (message: Partial<ChildMessage> | null) => {
      if (message?.lastrites) this.#answer?.(message.lastrites);
    });
    for (const socket of this.#sockets()) socket.on('error', () => {}).unref();
    this.#lifeline()?.resume();
    this.started = this.#await();
  }

  get pid(): number | undefined {
    return this.#child.pid;
  }

  async send(request: HostRequest): Promise<Reply> {
    try {
      // A closed channel shows as the child's death, so the callback has nothing to add.
      this.#child.send(request, () => {});
    } catch (error) {
      return failToSend(error, request.type === 'run' ? request.part : undefined);
    }
    const reply = await this.#await();
    if (request.type === 'load') return reply;
    if (request.type === 'run' && request.part !== undefined) return { ...reply, isSpent: true };
    // Once the child is gone, all of its output has been passed on, ahead of the next phase's.
    this.kill();
    await this.gone;
    return { ...reply, isSpent: true };
  }

  takeResultSource(): ResultSource {
    return { fd: this.#resultFd };
  }

  writeDirectly(): void {
    this.#lifeline()?.write(Lifeline.writeDirectly);
  }

  locate(): Promise<string | undefined> {
    return new Promise((resolve) => {
      this.#lifeline()
        ?.once('data', (stack: Buffer) => resolve(stack.toString()))
        .write(Lifeline.locate);
    });
  }

  kill(): void {
    const { pid } = this.#child;
    if (this.#isKilled || pid === undefined) return;
    this.#isKilled = true;
    this.#child.ref();
    killGroup(pid, (this.#child.exitCode ?? this.#child.signalCode) !== null);
  }

  /** The child holds the event loop only while an answer is due. */
  async #await(): Promise<Reply> {
    const child = this.#child;
    child.ref();
    child.channel?.ref?.();
    const answer = new Promise<Reply>((resolve) => (this.#answer = resolve));
    const reply = await Promise.race([answer, this.gone.then(crashWith)]);
    if (!this.#isKilled) child.unref();
    child.channel?.unref?.();
    return reply;
  }

  // A child that could not be spawned may have no `stdio` at all.
  #sockets(): Socket[] {
    return ((this.#child.stdio as unknown[] | undefined) ?? []).filter(Boolean) as Socket[];
  }

  #lifeline(): Socket | undefined {
    return (this.#child.stdio as unknown[] | undefined)?.[ChildFd.lifeline] as Socket | undefined;
  }
}

/** A pipe can be read only by the event loop that owns it; a file, by any thread. */
function openResultFile(): number | undefined {
  if (!CAN_SHARE_FDS) return undefined;
  return tryCall(() => {
    const file = path.join(os.tmpdir(), `lastrites-${Math.random().toString(36).slice(2)}`);
    const fd = fs.openSync(file, 'wx+', 0o600);
    fs.unlinkSync(file);
    return fd;
  });
}
