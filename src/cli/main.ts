#!/usr/bin/env node
import { readFileSync, writeFileSync } from 'node:fs';
import { constants } from 'node:os';
import { escapeText } from '../runtime/output.js';
import { HELP, parseCommandLine, type BenchOptions } from './arguments.js';
import { killRunning } from './launch.js';
import { awaitFreePort, measureShutdown, type Sample } from './measure.js';
import { summarize } from './summary.js';
import { drawSvg } from './svg.js';
import { formatSummary } from './terminal.js';
import { listComplaints } from './verdict.js';

const EXIT_NOT_MET = 1;
const EXIT_TROUBLE = 2;

// The program has a process group of its own, so no Ctrl+C reaches it but through us.
process.on('exit', killRunning);
for (const signal of ['SIGINT', 'SIGTERM', 'SIGHUP', 'SIGQUIT'] as const) {
  process.on(signal, () => {
    showProgress('');
    process.exit(128 + constants.signals[signal]);
  });
}

main().catch((error: Error) => {
  showProgress('');
  console.error(`lastrites: ${error.message}`);
  process.exitCode = EXIT_TROUBLE;
});

async function main(): Promise<void> {
  const request = parseCommandLine(process.argv.slice(2));
  if (request === 'help') return console.log(HELP);
  if (request !== 'version') return bench(request);
  const manifest = readFileSync(new URL('../package.json', import.meta.url), 'utf8');
  console.log((JSON.parse(manifest) as { version: string }).version);
}

async function bench(options: BenchOptions): Promise<void> {
  const { runs, warmup, budget, svg } = options;
  const samples: Sample[] = [];
  for (let index = -warmup; index < runs; index++) {
    showProgress(
      index < 0 ? `warm-up ${index + warmup + 1} of ${warmup}` : `run ${index + 1} of ${runs}`,
    );
    const sample = await measureShutdown({ ...options, wantsReport: true });
    if (sample.isHung) {
      throw new Error(
        `The program was still running ${options.killAfter} ms after ${options.signal}, and was killed. ` +
          'If it needs longer, raise --kill-after. If a launcher swallows the signal, start node directly.',
      );
    }
    const isPortHeld = typeof options.ready === 'number' && !(await awaitFreePort(options.ready));
    if (index >= 0 || isPortHeld)
      samples.push({ ...sample, isLeftRunning: sample.isLeftRunning || isPortHeld });
    if (!isPortHeld) continue;
    showProgress('');
    console.error(
      `lastrites: port ${options.ready} is still taken, so there are no more runs. Stop what listens there.`,
    );
    break;
  }
  showProgress('');

  const summary = summarize(samples);
  const title = escapeText(`${options.command.join(' ')}: ${options.signal} to exit`);
  console.log(options.json ? JSON.stringify(summary, undefined, 2) : formatSummary(title, summary));
  if (svg) writeFileSync(svg, drawSvg(title, summary, budget));
  for (const { text, isFatal } of listComplaints(options, samples, summary)) {
    console.error(`lastrites: ${text}`);
    if (isFatal) process.exitCode = EXIT_NOT_MET;
  }
}

function showProgress(text: string): void {
  if (process.stderr.isTTY) process.stderr.write(`\r\u001B[K${text}`);
}
