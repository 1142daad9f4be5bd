import { escapeText } from '../runtime/output.js';
import type { Requests } from './load.js';
import { describeHandler, getSpan, listRows, pickRows, type Summary } from './summary.js';

const BAR_WIDTH = 32;
const MAX_ROWS = 30;
const MAX_NAME = 24;
const LEGEND =
  '  █ the last of its phase, which the next waits for   ░ ends sooner   Times are medians.';

export function formatSummary(title: string, summary: Summary): string {
  return [
    `${title}, ${summary.runs} run${summary.runs === 1 ? '' : 's'}`,
    `  ${formatLatency(summary)}`,
    `  exits: ${Object.entries(summary.exits)
      .map(([exit, times]) => `${exit} ×${times}`)
      .join(', ')}`,
    ...(summary.requests ? [`  requests: ${formatRequests(summary.requests)}`] : []),
    ...(listRows(summary).length > 0
      ? ['', ...formatTimeline(summary), LEGEND, '', formatCritical(summary)]
      : []),
  ].join('\n');
}

export function formatLatency({ latency }: Summary): string {
  return Object.entries(latency)
    .map(([name, ms]) => `${name} ${formatMs(ms)}`)
    .join('   ');
}

export function formatMs(ms: number): string {
  return `${ms.toFixed(ms < 100 ? 1 : 0)} ms`;
}

export function formatName(name: string): string {
  const characters = Array.from(escapeText(name));
  return characters.length > MAX_NAME
    ? `${characters.slice(0, MAX_NAME - 1).join('')}…`
    : characters.join('');
}

function formatRequests({ answered, lost, unaccepted }: Requests): string {
  const resets = unaccepted > 0 ? `, ${unaccepted} reset by the closing port` : '';
  return `${answered} answered, ${lost} lost${resets}`;
}

function formatTimeline(summary: Summary): string[] {
  const { rows: handlers, hidden } = pickRows(summary, MAX_ROWS);
  const scale = BAR_WIDTH / getSpan(summary);
  const nameWidth = Math.max(...handlers.map(({ name }) => formatName(name).length));
  const lines = handlers.map((handler, index) => {
    const { name, group, start, duration, critical } = handler;
    const offset = Math.min(Math.round(start * scale), BAR_WIDTH - 1);
    const length = Math.min(Math.max(1, Math.round(duration * scale)), BAR_WIDTH - offset);
    const bar = ' '.repeat(offset) + (critical ? '█' : '░').repeat(length);
    const label = handlers[index - 1]?.group === group ? '' : group;
    const cells = [
      label.padEnd(9),
      formatName(name).padEnd(nameWidth),
      `|${bar.padEnd(BAR_WIDTH)}|`,
    ];
    return `  ${cells.join(' ')} ${formatMs(duration).padStart(8)}  ${describeHandler(handler)}`.trimEnd();
  });
  return hidden > 0 ? [...lines, `  and ${hidden} more`] : lines;
}

function formatCritical(summary: Summary): string {
  const critical = listRows(summary).filter((handler) => handler.critical);
  const rest = critical.reduce((left, { duration }) => left - duration, summary.latency.p50);
  const names = critical
    .toSorted((a, b) => b.duration - a.duration)
    .slice(0, 5)
    .map(({ name, duration }) => `${formatName(name)} (${formatMs(duration)})`);
  const outside = `${formatMs(Math.max(0, rest))} is spent outside handlers.`;
  return names.length > 0
    ? `The total is decided by ${names.join(', ')}; ${outside}`
    : 'No handler ran.';
}
