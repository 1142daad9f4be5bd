import type { HandlerReport, HandlerStatus } from '../plan/report-types.js';
import { formatParts } from '../report/text.js';
import type { Requests } from './load.js';
import type { Sample } from './measure.js';

/** What `--json` prints. All times are in ms. */
export interface Summary {
  version: 1;
  runs: number;
  latency: { min: number; p50: number; p95: number; max: number };
  /** How often each exit code, or fatal signal, was seen. */
  exits: Record<string, number>;
  handlers: HandlerSummary[];
  /** Under `afterApp`: the application's own shutdown, with its median duration. */
  app?: Pick<HandlerSummary, 'duration' | 'statuses'>;
  /** With `--load`: the sums over all runs. */
  requests?: Requests;
}

/** A line of the timeline. */
export interface Row extends Omit<HandlerSummary, 'phase' | 'where'> {
  group: string;
}

/** `start`, `duration` and `parts` are medians over the runs in which it ran. */
export interface HandlerSummary extends Pick<
  HandlerReport,
  'name' | 'phase' | 'where' | 'start' | 'duration' | 'parts'
> {
  statuses: Partial<Record<HandlerStatus, number>>;
  /** It is the last of its phase to end, so the total waits for it. */
  critical: boolean;
}

export function summarize(samples: readonly Sample[]): Summary {
  const latencies = samples.map(({ latency }) => latency);
  const at = (share: number): number => round(percentile(latencies, share));
  const apps = samples.flatMap(({ report }) => report?.app ?? []);
  const loads = samples.flatMap(({ requests }) => requests ?? []);
  const sum = (key: 'answered' | 'lost' | 'unaccepted'): number =>
    loads.reduce((total, load) => total + load[key], 0);
  const statuses: Requests['statuses'] = {};
  for (const [status, times] of loads.flatMap((load) => Object.entries(load.statuses)))
    statuses[status] = (statuses[status] ?? 0) + times;
  return {
    version: 1,
    runs: samples.length,
    latency: { min: at(0), p50: at(0.5), p95: at(0.95), max: at(1) },
    exits: count(samples.map(({ exit }) => exit)),
    handlers: summarizeHandlers(samples.flatMap(({ report }) => report?.handlers ?? [])),
    ...(apps.length > 0 && {
      app: {
        duration: percentile(
          apps.map(({ duration }) => duration),
          0.5,
        ),
        statuses: count(apps.map(({ status }) => status)),
      },
    }),
    ...(loads.length > 0 && {
      requests: {
        answered: sum('answered'),
        lost: sum('lost'),
        unaccepted: sum('unaccepted'),
        statuses,
      },
    }),
  };
}

/** By nearest rank, so the result is always a value that was measured. */
export function percentile(values: readonly number[], share: number): number {
  return values.toSorted((a, b) => a - b)[Math.max(0, Math.ceil(share * values.length) - 1)] ?? 0;
}

export function listRows({ app, handlers }: Summary): Row[] {
  return [
    ...(app ? [{ ...app, group: 'app', name: 'its own shutdown', start: 0, critical: true }] : []),
    ...handlers.map((handler) => ({ ...handler, group: `phase ${handler.phase}` })),
  ];
}

/** The rows to draw: all that decide the total, then the slowest, in running order. */
export function pickRows(summary: Summary, most: number): { rows: Row[]; hidden: number } {
  const all = listRows(summary);
  const weightiest = all.toSorted((a, b) => +b.critical - +a.critical || b.duration - a.duration);
  const picked = new Set(weightiest.slice(0, most));
  return { rows: all.filter((row) => picked.has(row)), hidden: all.length - picked.size };
}

/** The time that the timeline spans. */
export function getSpan(summary: Summary): number {
  return listRows(summary).reduce((span, row) => Math.max(span, getEnd(row)), summary.latency.p50);
}

/** What stands beside a handler's time. */
export function describeHandler(handler: Row): string {
  return [handler.parts && formatParts(handler.parts), describeTrouble(handler)]
    .filter(Boolean)
    .join('; ');
}

/** Such as `timeout ×3`; empty if all went well. */
export function describeTrouble({ statuses }: Row): string {
  const { ok: _fine, ...others } = statuses;
  return Object.entries(others)
    .map(([status, times]) => `${status} ×${times}`)
    .join(', ');
}

function summarizeHandlers(rows: readonly HandlerReport[]): HandlerSummary[] {
  const byName = new Map<string, [HandlerReport, ...HandlerReport[]]>();
  for (const row of rows) {
    if (!byName.get(row.name)?.push(row)) byName.set(row.name, [row]);
  }
  const lastOfPhase = new Map<number, HandlerSummary>();
  const handlers = [...byName.values()].map((group) => {
    const [{ name, phase, where }] = group;
    const ran = group.filter(({ attempts }) => attempts > 0);
    const median = (key: 'start' | 'duration'): number =>
      percentile(
        ran.map((row) => row[key]),
        0.5,
      );
    const countParts = (key: 'ok' | 'failed' | 'unfinished'): number =>
      percentile(
        ran.map(({ parts }) => parts?.[key] ?? 0),
        0.5,
      );
    const statuses = count(group.map(({ status }) => status));
    const handler = {
      name,
      phase,
      where,
      start: median('start'),
      duration: median('duration'),
      statuses,
      critical: false,
      ...(ran[0]?.parts && {
        parts: {
          ok: countParts('ok'),
          failed: countParts('failed'),
          unfinished: countParts('unfinished'),
          ...(ran.some(({ parts }) => parts?.more) && { more: true as const }),
        },
      }),
    };
    const last = lastOfPhase.get(phase);
    if (ran.length > 0 && (!last || getEnd(handler) > getEnd(last)))
      lastOfPhase.set(phase, handler);
    return handler;
  });
  for (const handler of lastOfPhase.values()) handler.critical = true;
  return handlers.toSorted((a, b) => a.phase - b.phase);
}

function getEnd({ start, duration }: Pick<Row, 'start' | 'duration'>): number {
  return start + duration;
}

function count(keys: readonly string[]): Record<string, number> {
  const counts: Record<string, number> = {};
  for (const key of keys) counts[key] = (counts[key] ?? 0) + 1;
  return counts;
}

function round(ms: number): number {
  return Math.round(ms * 100) / 100;
}
