import type { ChildProcess } from 'node:child_process';
import type { Socket } from 'node:net';
import { clock, settleBy } from '../runtime/clock.js';
import { describeError, type ErrorInfo } from '../runtime/error-info.js';
import { findWorker } from '../runtime/files.js';
import { failWith } from './invoke.js';
import { inheritFlags } from './node-flags.js';
import { LIFELINE_FD, type ChildMessage, type HostRequest, type Reply } from './protocol.js';
import {
  crashWith,
  createHostEnv,
  describeDeath,
  type Runner,
  type RunnerOptions,
} from './runner.js';

/** How long to wait for a dead child's pipes, which a daemon that it started may hold open. */
const PIPE_PATIENCE = 50;

/** A child process in a group of its own. It runs one handler, and the group ends with it. */
export class Child implements Runner {
  readonly started: Promise<Reply>;
  readonly gone: Promise<ErrorInfo>;
  readonly #child: ChildProcess;
  #answer: ((reply: Reply) => void) | undefined;
  #isKilled = false;

  constructor(options: RunnerOptions) {
    const { spawn } = process.getBuiltinModule('node:child_process');
    const heap = options.resourceLimits?.maxOldGenerationSizeMb;
    const flags = inheritFlags(options.execArgv);
    if (heap) flags.push(`--max-old-space-size=${Math.ceil(heap)}`);
    // Output is piped: a child that shares our descriptors would switch them to blocking mode.
    const child = (this.#child = spawn(process.execPath, [...flags, findWorker('process-host')], {
      detached: true,
      windowsHide: true,
      env: createHostEnv(options),
      serialization: 'advanced',
      stdio: ['ignore', 'pipe', 'pipe', 'ipc', 'pipe'],
    }));
    const closed = new Promise((resolve) => child.once('close', resolve));
    this.gone = new Promise<ErrorInfo>((resolve) => {
      child.on('error', (error) => resolve(describeError(error)));
      child.on('exit', (code, signal) => {
        const how = signal ? `was killed by ${signal}` : `exited with code ${code}`;
        resolve(describeDeath(`its process ${how}`));
      });
    }).then(async (death) => {
      this.kill();
      await settleBy(clock.now() + PIPE_PATIENCE, closed);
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

  async send(request: HostRequest): Promise<Reply> {
    try {
      // A closed channel shows as the child's death, so the callback has nothing to add.
      this.#child.send(request, () => {});
    } catch (error) {
      return failWith(error);
    }
    const reply = await this.#await();
    if (request.type === 'load') return reply;
    // Once it is gone, all of its output has been passed on, ahead of the next phase's.
    this.kill();
    await this.gone;
    return { ...reply, isSpent: true };
  }

  locate(): Promise<string | undefined> {
    return new Promise((resolve) => {
      this.#lifeline()
        ?.once('data', (stack: Buffer) => resolve(stack.toString()))
        .write('?');
    });
  }

  kill(): void {
    const { pid } = this.#child;
    if (this.#isKilled || pid === undefined) return;
    this.#isKilled = true;
    this.#child.ref();
    try {
      process.kill(-pid, 'SIGKILL');
    } catch {
      // The group is empty already, or this is Windows, which has none.
      this.#child.kill('SIGKILL');
    }
  }

  /** The child holds the event loop only while an answer is due. */
  async #await(): Promise<Reply> {
    const child = this.#child;
    child.ref();
    child.channel?.ref();
    const answer = new Promise<Reply>((resolve) => (this.#answer = resolve));
    const reply = await Promise.race([answer, this.gone.then(crashWith)]);
    if (!this.#isKilled) child.unref();
    child.channel?.unref();
    return reply;
  }

  // A child that could not be spawned may have no `stdio` at all.
  #sockets(): Socket[] {
    return ((this.#child.stdio as unknown[] | undefined) ?? []).filter(Boolean) as Socket[];
  }

  #lifeline(): Socket | undefined {
    return (this.#child.stdio as unknown[] | undefined)?.[LIFELINE_FD] as Socket | undefined;
  }
}
