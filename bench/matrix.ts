// Each fault, followed by a flush of one second, under each library and a 4 s deadline.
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
    const fault = { module: FAULTS, name, where };
    const flush = { module: FAULTS, name: 'slowFlush', data: 'saved', reserve: 1300 };
    const [steps, before] = where === 'before' ? [[flush], fault] : [[fault, flush]];
    const row = [title];
    for (const library of CONTESTANTS) {
      rmSync('flushed', { force: true });
      const command = service(library, steps, { timeout: DEADLINE, before });
      const { isHung, exit } = await measure(command, { killAfter: DEADLINE + SLACK });
      // A program that comes back and flushes in time has lost nothing, so there 0 is the truth.
      const isFalse = exit === '0' && name !== 'isBusy';
      row.push(isHung ? 'hang' : !existsSync('flushed') ? 'lost' : isFalse ? 'exit 0' : 'yes');
    }
    rows.push(row);
  }
  return rows;
}
