import { execFileSync } from 'node:child_process';
import { statSync } from 'node:fs';
import { join } from 'node:path';
import { ROOT } from '../helpers/app.js';
import { pack } from '../helpers/packed.js';
import test from '../helpers/test.js';

test('packing leaves alone the build that other tests are running', (t) => {
  const readBuildTime = () => statSync(join(ROOT, 'dist/index.js')).mtimeMs;
  const before = readBuildTime();
  t.regex(execFileSync('tar', ['-tzf', pack()], { encoding: 'utf8' }), /dist\/index\.js/);
  t.is(readBuildTime(), before);
});
