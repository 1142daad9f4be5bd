import { spawn, type ChildProcess } from 'node:child_process';
import { mkdtempSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { clock } from '../runtime/clock.js';
import { showValue } from '../runtime/errors.js';
import { killGroup } from '../runtime/kill-group.js';

const KEPT_OUTPUT = 65_536;
const running = new Set<Program>();

/** One start of the program under test, in a process group and with a scratch folder of its own. */
export class Program {
  /** Rejects if it could not be started. `exit` is the code, or the name of the fatal signal. */
  readonly exited: Promise<{ exit: string; at: number }>;
  /** Resolves when the last of its output has been read. */
  readonly closed: Promise<unknown>;
  readonly reportFile: string;
  /** The end of its stdout and stderr. */
  output = '';
  readonly #child: ChildProcess;
  readonly #folder = mkdtempSync(join(tmpdir(), 'lastrites-'));

  constructor([file = '', ...args]: readonly string[], wantsReport: boolean) {
    this.reportFile = join(this.#folder, 'report.json');
    const child = (this.#child = spawn(file, args, {
      detached: true,
      stdio: ['ignore', 'pipe', 'pipe'],
      env: { ...process.env, LASTRITES_REPORT: wantsReport ? this.reportFile : undefined },
    }));
    running.add(this);
    this.closed = new Promise((resolve) => child.on('close', resolve));
    this.exited = new Promise((resolve, reject) => {
      child.on('exit', (code, signal) =>
        resolve({ exit: String(signal ?? code), at: clock.now() }),
      );
      child.on('error', ({ code }: NodeJS.ErrnoException) => {
        const problem = code === 'ENOENT' ? 'was not found' : `could not be started (${code})`;
        reject(new Error(`The program ${showValue(file)} ${problem}. Check what follows "--".`));
      });
    });
    for (const stream of [child.stdout, child.stderr]) {
      stream.setEncoding('utf8').on('data', (chunk: string) => {
        this.output = (this.output + chunk).slice(-KEPT_OUTPUT);
      });
    }
  }

  get pid(): number | undefined {
    return this.#child.pid;
  }

  awaitText(text: string): Promise<void> {
    return new Promise((resolve) => {
      for (const stream of [this.#child.stdout, this.#child.stderr]) {
        let tail = '';
        stream?.on('data', (chunk: string) => {
          tail = tail.slice(-text.length - 1) + chunk;
          if (tail.includes(text)) resolve();
        });
      }
    });
  }

  /** Signals the program alone and not its group, as a supervisor does. */
  signal(signal: NodeJS.Signals): void {
    this.#child.kill(signal);
  }

  /** Kills it and all that it started. */
  kill(): void {
    if (!running.delete(this)) return;
    if (this.pid) killGroup(this.pid, (this.#child.exitCode ?? this.#child.signalCode) !== null);
    this.#child.stdout?.destroy();
    this.#child.stderr?.destroy();
    rmSync(this.#folder, { recursive: true, force: true });
  }
}

export function killRunning(): void {
  for (const program of running) program.kill();
}
