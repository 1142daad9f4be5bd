// Each of the twelve faults, followed by a flush of one second, under each library and a 4 s deadline.
import { existsSync, rmSync } from 'node:fs';
import { measure, RIVALS, service } from './trials.js';

const DEADLINE = 4000;
const SLACK = 500;
const FAULTS = new URL('../test/fixtures/faults.js', import.meta.url).href;
const { MATRIX } = (await import(FAULTS)) as {
  MATRIX: { title: string; name: string; where?: string }[];
};

export const CONTESTANTS = ['lastrites', ...RIVALS];

/** A row per fault: its title, then `yes` or what went wrong, for each contestant. */
export async function runMatrix(): Promise<string[][]> {
  const rows = [];
  for (const { title, name, where } of MATRIX) {
    const steps = [
      { module: FAULTS, name, where },
      { module: FAULTS, name: 'slowFlush', data: 'saved', reserve: 1300 },
    ];
    const row = [title];
    for (const library of CONTESTANTS) {
      rmSync('flushed', { force: true });
      const command = service(library, steps, { timeout: DEADLINE });
      const { isHung, exit } = await measure(command, { killAfter: DEADLINE + SLACK });
      row.push(isHung ? 'hang' : !existsSync('flushed') ? 'lost' : exit === '0' ? 'exit 0' : 'yes');
    }
    rows.push(row);
  }
  return rows;
}
