import { describeHandler, describeTrouble, getSpan, pickRows, type Summary } from './summary.js';
import { formatLatency, formatMs, formatName } from './terminal.js';

export interface Bar {
  group?: string;
  label: string;
  start: number;
  length: number;
  note: string;
  tone: keyof typeof COLOURS;
}

export interface Chart {
  title: string;
  subtitle: string;
  legend?: string;
  /** What each colour means. */
  keys?: Partial<Record<Bar['tone'], string>>;
  /** A line across all bars. */
  limit?: { at: number; label: string };
  bars: Bar[];
  /** The end of the axis, and what its numbers count. */
  span: number;
  unit: string;
}

const COLOURS = { strong: '#1f5fbf', plain: '#a9b8cc', trouble: '#c2402a', total: '#3d4654' };
const KEYS = { strong: 'last of its phase', plain: 'ends sooner', trouble: 'went wrong' };
const WIDTH = 860;
const PLOT = { left: 290, width: 400, top: 84 };
const ROW = 26;
const KEY_WIDTH = 140;
const MAX_ROWS = 60;

/** The timeline of a program's handlers, under a bar for the whole shutdown. */
export function drawSvg(title: string, summary: Summary, budget?: number): string {
  const { p50 } = summary.latency;
  const { rows: handlers, hidden } = pickRows(summary, MAX_ROWS);
  const bars = handlers.map((handler, index): Bar => {
    const trouble = describeTrouble(handler);
    return {
      group: handlers[index - 1]?.group === handler.group ? undefined : handler.group,
      label: formatName(handler.name),
      start: handler.start,
      length: handler.duration,
      note: `${formatMs(handler.duration)}  ${describeHandler(handler)}`,
      tone: trouble ? 'trouble' : handler.critical ? 'strong' : 'plain',
    };
  });
  const legend = `Times are medians.${hidden ? ` ${hidden} more are not drawn.` : ''}`;
  const { requests } = summary;
  return drawChart({
    title,
    subtitle: `runs ${summary.runs}   ${formatLatency(summary)}${requests ? `   requests lost ${requests.lost} of ${requests.lost + requests.answered}` : ''}`,
    keys: bars.length > 0 ? KEYS : undefined,
    limit: budget === undefined ? undefined : { at: budget, label: `budget for p95, ${budget} ms` },
    legend: bars.length > 0 ? legend : 'The median. The program saved no lastrites report.',
    bars: [
      { label: 'signal to exit', start: 0, length: p50, note: formatMs(p50), tone: 'total' },
      ...bars,
    ],
    span: Math.max(getSpan(summary), budget ?? 0),
    unit: 'ms',
  });
}

export function drawChart(chart: Chart): string {
  const { title, subtitle, legend = '', keys, limit, bars, span, unit } = chart;
  const bottom = PLOT.top + bars.length * ROW;
  const toX = (value: number): number =>
    Math.round((PLOT.left + (value / span) * PLOT.width) * 10) / 10;
  const axis = chooseTicks(span).flatMap((tick) => [
    `<path d="M${toX(tick)} ${PLOT.top}V${bottom}" stroke="#e3e7ed"/>`,
    drawText(
      toX(tick),
      bottom + 16,
      `${tick} ${unit}`,
      'text-anchor="middle" font-size="11" fill="#5b6573"',
    ),
  ]);
  const rows = bars.flatMap(({ group, label, start, length, note, tone }, index) => {
    const y = PLOT.top + index * ROW;
    const width = Math.max(2, toX(start + length) - toX(start));
    return [
      ...(group
        ? [
            `<path d="M20 ${y}H${WIDTH - 20}" stroke="#e3e7ed"/>`,
            drawText(20, y + 18, group, 'fill="#5b6573"'),
          ]
        : []),
      drawText(PLOT.left - 12, y + 18, label, 'text-anchor="end"'),
      `<rect x="${toX(start)}" y="${y + 5}" width="${width.toFixed(1)}" height="16" rx="2" fill="${COLOURS[tone]}"/>`,
      drawText(toX(start) + width + 8, y + 18, note, 'font-size="12"'),
    ];
  });
  const marks = limit
    ? [
        `<path d="M${toX(limit.at)} ${PLOT.top - 4}V${bottom}" stroke="${COLOURS.trouble}" stroke-dasharray="4 3"/>`,
        drawText(
          toX(limit.at),
          PLOT.top - 8,
          limit.label,
          `text-anchor="middle" font-size="11" fill="${COLOURS.trouble}"`,
        ),
      ]
    : [];
  const swatches = Object.entries(keys ?? {}).flatMap(([tone, meaning], index) => [
    `<rect x="${20 + index * KEY_WIDTH}" y="${bottom + 32}" width="12" height="12" rx="2" fill="${COLOURS[tone as Bar['tone']]}"/>`,
    drawText(38 + index * KEY_WIDTH, bottom + 42, meaning, 'font-size="12" fill="#5b6573"'),
  ]);
  const height = bottom + 56;
  const heading = Array.from(title);
  return [
    `<svg xmlns="http://www.w3.org/2000/svg" width="${WIDTH}" height="${height}" viewBox="0 0 ${WIDTH} ${height}" role="img" font-family="sans-serif" font-size="13" fill="#1c2430" xml:space="preserve">`,
    `<title>${escapeXml(title)}</title>`,
    `<rect width="${WIDTH}" height="${height}" fill="#fff"/>`,
    drawText(
      20,
      30,
      heading.length > 85 ? `…${heading.slice(-84).join('')}` : title,
      'font-size="16" font-weight="bold"',
    ),
    drawText(20, 54, subtitle, 'fill="#5b6573"'),
    ...axis,
    ...rows,
    ...marks,
    ...swatches,
    drawText(20 + (keys ? 3 * KEY_WIDTH : 0), bottom + 42, legend, 'font-size="12" fill="#5b6573"'),
    '</svg>\n',
  ].join('\n');
}

/** Up to seven round numbers from 0. */
function chooseTicks(span: number): number[] {
  const power = 10 ** Math.floor(Math.log10(span / 6));
  const step = power * ([1, 2, 5].find((factor) => span / (power * factor) <= 6) ?? 10);
  return Array.from({ length: Math.floor(span / step) + 1 }, (_, index) =>
    Number((index * step).toPrecision(3)),
  );
}

function drawText(x: number, y: number, text: string, attributes: string): string {
  return `<text x="${x.toFixed(1)}" y="${y}" ${attributes}>${escapeXml(text.trimEnd())}</text>`;
}

function escapeXml(text: string): string {
  return text
    .replace(/[&<>"']/g, (character) => `&#${character.charCodeAt(0)};`)
    .replace(/[\p{Cs}\uFFFE\uFFFF]/gu, '\uFFFD');
}
