import type { MessagePort, Transferable, Worker } from 'node:worker_threads';
import type { Piscina } from 'piscina';
import type { ExitListenersResult } from '../run/ports.js';
import { timers, workerThreads } from '../runtime/builtins.js';
import { clock } from '../runtime/clock.js';
import { describeError, type ErrorInfo } from '../runtime/error-info.js';
import { createRequire } from '../runtime/file-access.js';
import { findHostFiles } from '../runtime/host-files.js';
import { freezeThread, getEndingFlags, readThreadStack } from '../runtime/reach-thread.js';
import { markAsOurThread } from '../runtime/other-threads.js';
import { withoutOpeningStdio } from '../runtime/stdio.js';
import { createStartEnv } from './host-environment.js';
import {
  Cell,
  type Attach,
  type HostRequest,
  type Notice,
  type Order,
  type Reply,
  type ResultSource,
} from './protocol.js';
import { crashWith, describeDeath, failToSend, type Runner, type RunnerOptions } from './runner.js';

/** A terminated thread that is still there after this long is taken to be stuck for good. */
const ABANDON_MS = 300;
/** How long a thread with a native addon gets to end itself, before it is frozen. */
const SELF_STOP_MS = 30;
/** The same while it loads a module, as one that was started for the last parts may. A load ends by itself. */
const LOAD_STOP_MS = 900;

/** The flags that only a whole process can have, as far as Node has told us. */
const refusedFlags = new Set<string>();

/**
 * A piscina pool of exactly one thread. A shared pool terminates a thread the moment that its task
 * is aborted, and cannot be told which idle thread to stop. docs/architecture.md has all the reasons.
 */
export class Thread implements Runner {
  readonly #threadId: number;
  readonly started: Promise<Reply>;
  /** A thread that has died is gone only when its jobs in libuv's pool are over. */
  readonly died: Promise<ErrorInfo>;
  readonly gone: Promise<ErrorInfo>;
  readonly #pool: Piscina<HostRequest | Attach, Reply>;
  readonly #worker: Worker;
  readonly #port: MessagePort;
  readonly #cells = new Int32Array(new SharedArrayBuffer(16));
  readonly #write: RunnerOptions['write'];
  #resultPort: MessagePort | undefined;
  /** Reading a port during its 'close' event is a segfault (Node 20 to 26). */
  #isPortOpen = true;
  /** Whether its latest request was a handler, and not a load. */
  #hasHandler = false;
  #death: ErrorInfo | undefined;
  #exitListenersResult: ExitListenersResult | undefined;
  /** Ends the request that is open. */
  #onDeath: ((error: ErrorInfo) => void) | undefined;

  /** Throws ERR_WORKER_INVALID_EXEC_ARGV if a thread cannot have one of the flags. */
  private constructor(options: RunnerOptions, env: NodeJS.ProcessEnv, execArgv: string[]) {
    this.#write = options.write;
    this.#pool = new (loadPiscina())({
      filename: findHostFiles().thread,
      minThreads: 0,
      maxThreads: 1,
      idleTimeout: Infinity,
      // By default an idle thread blocks in Atomics.wait, which stops a module's timers and keep-alives.
      atomics: 'disabled',
      recordTiming: false,
      env: createStartEnv(env) as Record<string, string>,
      execArgv,
      ...(options.resourceLimits && { resourceLimits: options.resourceLimits }),
    });
    const { port1, port2 } = new workerThreads.MessageChannel();
    this.#port = port1.on('message', (notice: Notice) => this.flush(notice));
    port1.unref();
    const results = new workerThreads.MessageChannel();
    this.#resultPort = results.port1.on('close', () => (this.#resultPort = undefined));
    // The ports of a thread that has died close at once, before its `exit` event.
    this.died = new Promise((resolve) =>
      port1.on('close', () => {
        this.#isPortOpen = false;
        if (this.#death) resolve(this.#death);
        else void this.gone.then(resolve);
      }),
    );
    void this.died.then((error) => this.#onDeath?.(error));
    const attach: Attach = {
      type: 'attach',
      port: port2,
      resultPort: results.port2,
      cells: this.#cells,
    };
    const attached = this.#pool.run(attach, { transferList: [port2, results.port2] });

    // The first task has just started the thread.
    const worker = (this.#worker = markAsOurThread(this.#pool.threads[0] as Worker));
    this.#threadId = worker.threadId;
    getEndingFlags().add(this.#cells);
    this.#pool.on('error', () => {}); // The worker's own 'error' event has the same error.
    worker.prependListener('error', (error) => this.#noteDeath(describeError(error)));
    this.gone = new Promise((resolve) => {
      worker.prependListener('exit', (code) => {
        resolve(this.#noteDeath(describeDeath(`its thread exited with code ${code}`)));
        this.#port.close();
        this.#resultPort?.close();
        getEndingFlags().delete(this.#cells);
      });
    });
    // piscina leaves a task in its queue if the thread fails to start.
    this.started = Promise.race([this.#await(attached), this.gone.then(crashWith)]);
  }

  static start(options: RunnerOptions, env: NodeJS.ProcessEnv): Thread {
    const flags = options.getFlags().filter((flag) => !refusedFlags.has(flag));
    try {
      return withoutOpeningStdio(options.write, () => new Thread(options, env, flags));
    } catch (error) {
      const { code, message } = describeError(error);
      if (code !== 'ERR_WORKER_INVALID_EXEC_ARGV') throw error;
      const named = flags.filter((flag) => message.includes(flag.replace(/=.*/s, '')));
      if (named.length === 0) throw error;
      for (const flag of named) refusedFlags.add(flag);
      return Thread.start(options, env);
    }
  }

  get isAtWork(): boolean {
    return this.#hasHandler && Atomics.load(this.#cells, Cell.atWork) === 1;
  }

  send(request: HostRequest, transfer: readonly Transferable[] = []): Promise<Reply> {
    if (this.#death) return Promise.resolve(crashWith(this.#death));
    this.#hasHandler = request.type === 'run';
    const sent = this.#pool.run(request, { transferList: [...transfer] });
    const task = new Promise<Reply>((resolve, reject) => {
      sent.then(resolve, reject);
      this.#onDeath = reject;
    });
    return this.#await(task, request.type === 'run' ? request.part : undefined);
  }

  callExitListeners(): void {
    this.#exitListenersResult = undefined;
    this.#port.postMessage('finish' satisfies Order);
  }

  get exitListenersResult(): ExitListenersResult | undefined {
    this.flush();
    return this.#exitListenersResult ?? (this.#death && { saved: [] });
  }

  takeResultSource(): ResultSource {
    const port = this.#resultPort;
    this.#resultPort = undefined;
    return { threadId: this.#threadId, port };
  }

  locate(): Promise<string | undefined> {
    return readThreadStack(this.#threadId);
  }

  kill(): void {
    if (Atomics.load(this.#cells, Cell.hasAddon) === 1) {
      this.#stopWithAddon();
    } else {
      Atomics.store(this.#cells, Cell.ending, 1);
      // Before `pool.destroy()`, so that the thread unwinds while piscina does its bookkeeping.
      void this.#worker.terminate();
    }
    void this.#pool.destroy();
    this.#noteDeath(describeDeath('its thread was terminated'));
    // `terminate()` holds our event loop until the thread is gone, which inside a native call is never.
    const abandon = (): void => {
      this.#worker.unref();
      getEndingFlags().delete(this.#cells);
    };
    timers.setTimeout(abandon, ABANDON_MS).unref();
  }

  /**
   * An addon that is calling into JavaScript as its thread is terminated aborts the process. So
   * the thread is asked to end between two turns of its loop, and frozen if it takes no turn.
   * Every Node needs this: https://github.com/nodejs/node-addon-api/pull/902
   */
  #stopWithAddon(): void {
    // `pool.destroy()` calls `terminate()`, which can abort the process inside an addon.
    this.#worker.terminate = () => Promise.resolve(0);
    this.#port.postMessage('stop' satisfies Order);
    const cancel = clock.at(clock.now() + (this.#hasHandler ? SELF_STOP_MS : LOAD_STOP_MS), () => {
      if (Atomics.load(this.#cells, Cell.ending) === 0) void freezeThread(this.#threadId);
    });
    void this.gone.then(cancel);
  }

  /** Takes what the thread has posted so far. Posted messages outlive its termination. */
  flush(first?: Notice): void {
    // One more than the count, since a notice is posted before it is counted.
    let count = Atomics.exchange(this.#cells, Cell.backlog, 0) + 1;
    let text = '';
    let textFd: 1 | 2 = 1;
    const writeText = (): void => {
      if (text) this.#write(textFd, text);
      text = '';
    };
    const receive = (): Notice | undefined =>
      this.#isPortOpen && count-- > 0
        ? workerThreads.receiveMessageOnPort(this.#port)?.message
        : undefined;
    for (let notice = first ?? receive(); notice; notice = receive()) {
      if ('crash' in notice) this.#death ??= notice.crash;
      if ('finish' in notice) this.#exitListenersResult = notice.finish;
      if (!('chunk' in notice)) continue;
      if (notice.fd !== textFd || typeof notice.chunk !== 'string') writeText();
      textFd = notice.fd;
      if (typeof notice.chunk === 'string') text += notice.chunk;
      else this.#write(notice.fd, notice.chunk);
    }
    writeText();
    Atomics.notify(this.#cells, Cell.backlog);
  }

  async #await(task: Promise<Reply>, part?: number): Promise<Reply> {
    let reply: Reply | null;
    try {
      reply = await task;
    } catch (error) {
      // With the thread alive, this is data that could not be cloned.
      reply = this.#death ? null : failToSend(error, part);
    }
    // No watchdog has taken the port, so the copy of this result would stay in it for ever.
    if (this.#resultPort) workerThreads.receiveMessageOnPort(this.#resultPort);
    this.flush();
    return reply ?? crashWith(this.#death ?? describeDeath('its thread died'));
  }

  #noteDeath(error: ErrorInfo): ErrorInfo {
    this.flush();
    return (this.#death ??= error);
  }
}

/** piscina is loaded on first use, so that a program with functions only never pays for it. */
function loadPiscina(): typeof Piscina {
  const file = findHostFiles().piscina;
  return (createRequire(file)(file) as typeof import('piscina')).Piscina;
}
