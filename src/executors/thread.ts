import type { MessagePort, Transferable, Worker } from 'node:worker_threads';
import type { Piscina } from 'piscina';
import { timers, workerThreads } from '../runtime/builtins.js';
import { describeError, type ErrorInfo } from '../runtime/error-info.js';
import { findWorker } from '../runtime/files.js';
import { getEndingFlags, readThreadStack } from '../runtime/inspector.js';
import { failWith } from './invoke.js';
import { inheritFlags, keepLoadingFlags } from './node-flags.js';
import type { Attach, HostRequest, Notice, Reply } from './protocol.js';
import {
  crashWith,
  createHostEnv,
  describeDeath,
  type Runner,
  type RunnerOptions,
} from './runner.js';

/** A terminated thread that is still there after this long is taken to be stuck for good. */
const LINGER = 300;

/**
 * A piscina pool of exactly one thread. A shared pool would choose the thread itself, count queue
 * time against the timeout, and start a new thread for each one that is terminated.
 */
export class Thread implements Runner {
  readonly threadId: number;
  readonly started: Promise<Reply>;
  readonly gone: Promise<ErrorInfo>;
  readonly #pool: Piscina<HostRequest | Attach, Reply>;
  readonly #worker: Worker;
  readonly #port: MessagePort;
  readonly #backlog = new Int32Array(new SharedArrayBuffer(4));
  readonly #ending = new Int32Array(new SharedArrayBuffer(4));
  readonly #write: RunnerOptions['write'];
  #death: ErrorInfo | undefined;

  /** Throws ERR_WORKER_INVALID_EXEC_ARGV if a thread cannot have one of the flags. */
  private constructor(options: RunnerOptions, execArgv: string[]) {
    this.#write = options.write;
    this.#pool = new (loadPiscina())({
      filename: findWorker('thread-host'),
      minThreads: 0,
      maxThreads: 1,
      idleTimeout: Infinity,
      // The default freezes an idle thread's event loop, and with it a module's keep-alives.
      atomics: 'disabled',
      recordTiming: false,
      env: createHostEnv(options) as Record<string, string>,
      execArgv,
      ...(options.resourceLimits && { resourceLimits: options.resourceLimits }),
    });
    const { port1, port2 } = new workerThreads.MessageChannel();
    this.#port = port1.on('message', (notice: Notice) => this.flush(notice));
    port1.unref();
    const attach: Attach = {
      type: 'attach',
      port: port2,
      backlog: this.#backlog,
      ending: this.#ending,
    };
    const attached = this.#pool.run(attach, { transferList: [port2] });

    // The first task has just started the thread.
    const worker = (this.#worker = this.#pool.threads[0] as Worker);
    this.threadId = worker.threadId;
    getEndingFlags().add(this.#ending);
    this.#pool.on('error', () => {}); // The same error arrives below.
    worker.prependListener('error', (error) => this.#noteDeath(describeError(error)));
    this.gone = new Promise((resolve) => {
      worker.prependListener('exit', (code) => {
        resolve(this.#noteDeath(describeDeath(`its thread exited with code ${code}`)));
        this.#port.close();
        getEndingFlags().delete(this.#ending);
      });
    });
    // piscina leaves a task in its queue if the thread fails to start.
    this.started = Promise.race([this.#await(attached), this.gone.then(crashWith)]);
  }

  static start(options: RunnerOptions): Thread {
    try {
      return new Thread(options, inheritFlags(options.execArgv));
    } catch (error) {
      if ((error as NodeJS.ErrnoException).code !== 'ERR_WORKER_INVALID_EXEC_ARGV') throw error;
      return new Thread(options, keepLoadingFlags(options.execArgv));
    }
  }

  send(request: HostRequest, transfer: readonly Transferable[] = []): Promise<Reply> {
    if (this.#death) return Promise.resolve(crashWith(this.#death));
    return this.#await(this.#pool.run(request, { transferList: [...transfer] }));
  }

  locate(): Promise<string | undefined> {
    return readThreadStack(this.threadId);
  }

  kill(): void {
    Atomics.store(this.#ending, 0, 1);
    // First, so that the thread unwinds while piscina does its bookkeeping.
    void this.#worker.terminate();
    void this.#pool.destroy();
    this.#noteDeath(describeDeath('its thread was terminated'));
    // Termination holds the loop until the thread is gone, which inside a native call is never.
    const abandon = (): void => {
      this.#worker.unref();
      getEndingFlags().delete(this.#ending);
    };
    timers.setTimeout(abandon, LINGER).unref();
  }

  /** Takes what the thread has posted so far. Posted messages outlive its termination. */
  flush(first?: Notice): void {
    // One more than the count, since a notice is posted before it is counted.
    let count = Atomics.exchange(this.#backlog, 0, 0) + 1;
    let text = '';
    let textFd: 1 | 2 = 1;
    const writeText = (): void => {
      if (text) this.#write(textFd, text);
      text = '';
    };
    const receive = (): Notice | undefined =>
      count-- > 0 ? workerThreads.receiveMessageOnPort(this.#port)?.message : undefined;
    for (let notice = first ?? receive(); notice; notice = receive()) {
      if ('crash' in notice) {
        this.#death ??= notice.crash;
        continue;
      }
      if (notice.fd !== textFd || typeof notice.chunk !== 'string') writeText();
      textFd = notice.fd;
      if (typeof notice.chunk === 'string') text += notice.chunk;
      else this.#write(notice.fd, notice.chunk);
    }
    writeText();
    Atomics.notify(this.#backlog, 0);
  }

  async #await(task: Promise<Reply>): Promise<Reply> {
    let reply: Reply | null;
    try {
      reply = await task;
    } catch (error) {
      // With the thread alive, this is data that could not be cloned.
      reply = this.#death ? null : failWith(error);
    }
    this.flush();
    return reply ?? crashWith(this.#death ?? describeDeath('its thread died'));
  }

  #noteDeath(error: ErrorInfo): ErrorInfo {
    this.flush();
    return (this.#death ??= error);
  }
}

/** On first use, so that a program with functions only never pays for it. */
function loadPiscina(): typeof Piscina {
  const require = process.getBuiltinModule('node:module').createRequire(import.meta.url);
  return (require('piscina') as typeof import('piscina')).Piscina;
}
