// The guard's side of a child's output, on a real pipe and a spool whose reader is played by the test.
import { execFileSync } from 'node:child_process';
import fs from 'node:fs';
import { join } from 'node:path';
import { OutputCollector } from '../../workers/handler/output-collector.ts';
import { createFolder } from '../helpers/app.js';
import { eventually } from '../helpers/child.js';
import test from '../helpers/test.js';

const FULL = { room: 0, waiting: 1e6, taken: 0 };
const EMPTY = { room: 1e6, waiting: 0, taken: 1e6 };

// The reader is another process, so it can empty the spool between any two reads of its state.
for (const readsWhileFull of [1, 2, 3, 4]) {
  test(`reading resumes if a full spool is emptied after ${readsWhileFull} looks at it`, async (t) => {
    const fifo = join(createFolder(t), 'fifo');
    execFileSync('mkfifo', [fifo]);
    const readEnd = fs.openSync(fifo, fs.constants.O_RDONLY | fs.constants.O_NONBLOCK);
    const writeEnd = fs.openSync(fifo, 'w');
    t.teardown(() => fs.closeSync(writeEnd));
    let text = '';
    let reads = 0;
    const spool = {
      append: (bytes) => (text += bytes),
      get state() {
        return ++reads <= readsWhileFull ? FULL : EMPTY;
      },
    };
    const collector = new OutputCollector(readEnd, spool, () => {});
    fs.writeSync(writeEnd, 'a');
    await eventually(() => text === 'a');
    fs.writeSync(writeEnd, 'b');
    await eventually(() => text === 'ab', 5000);
    t.deepEqual([text, collector.catchUp()], ['ab', true]);
  });
}
