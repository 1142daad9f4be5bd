// Writing to stdout. A pipe holds about 700 of these lines.
import { MODULES } from '../cells.js';

export default {
  'stdout: console.log of many lines': {
    prints: true,
    setUp: ({ lines, mark }) => ({
      cleanUp() {
        for (const line of lines(2000)) console.log(line.trim());
        mark('saved');
      },
    }),
  },
  'stdout: one large write, with its callback': {
    prints: true,
    places: ['promise', 'listener', ...MODULES],
    setUp: ({ text, mark }) => ({
      cleanUp: () =>
        new Promise((resolve) => process.stdout.write(text(5000), resolve)).then(() =>
          mark('saved'),
        ),
    }),
  },
  'stdout: a large writeFileSync(1)': {
    prints: true,
    places: ['no-promise', ...MODULES],
    beside: () => console.log('up'),
    setUp: ({ fs, text, mark }) => ({
      cleanUp() {
        fs.writeFileSync(1, text(5000));
        mark('saved');
      },
    }),
  },
  'stdout: a pipeline into it is ended': {
    prints: true,
    places: ['no-promise', 'listener', 'child'],
    setUp({ stream, text }) {
      const source = new stream.PassThrough();
      stream.pipeline(source, process.stdout, () => {});
      return { cleanUp: () => void source.end(text(10)) };
    },
  },
  'stdout: a line follows a pipeline': {
    prints: true,
    places: ['promise', ...MODULES],
    setUp: ({ pipeline, line, lines }) => ({
      async cleanUp() {
        await pipeline(lines(10), process.stdout);
        console.log(line('last'));
      },
    }),
  },
  'stdout: it is ended': {
    setUp: ({ text }) => ({ cleanUp: () => process.stdout.end(text(10)) }),
  },
  'stdout: a Node subprocess prints to it and exits at once': {
    prints: true,
    places: ['promise', ...MODULES],
    endings: ['signal'],
    files: {
      'print.js': `
        import { kit } from './kit.js';
        for (const line of kit.lines(20_000)) console.log(line.trim());
        process.exit();`,
    },
    setUp: ({ cp, mark }) => ({
      cleanUp() {
        cp.spawnSync(process.execPath, ['print.js'], { stdio: 'inherit' });
        mark('saved');
      },
    }),
  },
  'stdout: tar -v inherits it': {
    prints: true,
    places: ['promise', ...MODULES],
    beside: () => console.log('up'),
    setUp: ({ cp, mark }) => ({
      cleanUp() {
        cp.execFileSync('tar', ['-cvf', 'backup.tar', 'app.js'], { stdio: 'inherit' });
        mark('saved');
      },
    }),
    readBack: ({ stdout }) => ({ listed: stdout.includes('app.js') }),
  },
  "stdout: a line is logged while the application's subprocess prints": {
    prints: true,
    places: MODULES,
    endings: ['signal'],
    beside({ cp, fs, once, shutdown, text }) {
      console.log('up');
      fs.writeFileSync('dump', text(8000));
      const script = 'read go; cat dump && echo dumped >> marks';
      const child = cp.spawn('sh', ['-c', script], { stdio: ['pipe', 'inherit', 'inherit'] });
      shutdown.register(() => {
        child.stdin.end();
        return once(child, 'exit');
      });
    },
    setUp: () => ({ cleanUp: () => console.log('') }),
    // That newline may land anywhere in what cat writes.
    readBack: ({ stdout, countLines }) => ({ printed: countLines(stdout.replaceAll('\n', '')) }),
  },
  "stdout: a module's lines follow the application's": {
    prints: true,
    places: MODULES,
    endings: ['signal'],
    beside({ shutdown, lines }) {
      shutdown.register(() => lines(3000, 'app').forEach((line) => console.log(line.trim())));
    },
    register: () => ({ phase: 2 }),
    setUp: ({ lines, sleep }) => ({
      async cleanUp() {
        for (const line of lines(20)) await sleep(20, console.log(line.trim()));
      },
    }),
  },
  'stderr: console.error of many lines': {
    setUp: ({ lines }) => ({ cleanUp: () => lines(500).forEach((line) => console.error(line)) }),
    readBack: ({ stderr, countLines }) => ({ logged: countLines(stderr) }),
  },
};
