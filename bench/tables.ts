const targets: string[][] = [];

export function judge(title: string, value: number, most: number, unit: string, detail = ''): void {
  const shown = `${Number(value.toPrecision(3))} ${unit} ${detail}`.trim();
  targets.push([title, shown, `${most} ${unit}`.trim(), value <= most ? 'met' : '**missed**']);
}

export function judgeRatio(
  title: string,
  ours: number,
  theirs: number,
  most: number,
  unit = 'ms',
): void {
  judge(title, ours / theirs, most, '×', `(${ours.toFixed(1)} / ${theirs.toFixed(1)} ${unit})`);
}

/** Two copies of one program in the same run. How far this is from 1 is the noise of the others. */
export function noteNoise(title: string, first: number, second: number): void {
  targets.push([`noise: ${title}, against itself`, `${(second / first).toFixed(3)} ×`, '', '']);
}

export function showMs(latency: number): string {
  return latency === Infinity ? 'hangs' : `${latency.toFixed(1)} ms`;
}

export function printTable(header: string[], rows: string[][]): void {
  const lines = [header, header.map(() => '---'), ...rows].map(
    (cells) => `| ${cells.join(' | ')} |`,
  );
  console.log(`${lines.join('\n')}\n`);
}

export function printTargets(): void {
  printTable(['measure', 'result', 'at most', 'verdict'], targets);
}
