// Reading another thread's stack while it runs. The inspector serves a request by interrupting
// the JavaScript that is running, so an Error made by that request has the stuck frames below it.
import { path, url } from './builtins.js';
import { clock, sleepUntil } from './clock.js';
import { tryCall } from './errors.js';
import type { Evaluate } from './inspector.js';
import { tryToDescribe } from './try-to-describe.js';

const PROBE = 'lastrites:probe';
const READ_STACK = `(() => {
  const { stackTraceLimit } = Error;
  Error.stackTraceLimit = 32;
  const { stack } = new Error();
  Error.stackTraceLimit = stackTraceLimit;
  return stack;
})()
//# sourceURL=${PROBE}`;

/** A probe can land between two microtasks, where there is no stack. */
const TRIES = 4;

export function readStack(evaluate: Evaluate): Promise<string | undefined> {
  return tryToDescribe(async () => {
    for (let tries = 0; tries < TRIES; tries++) {
      const stack = tidyStack(await evaluate(READ_STACK));
      if (stack) return stack;
      await sleepUntil(clock.now() + 1);
    }
    return undefined;
  });
}

/** The user's frames alone, with paths that start at the working directory where they can. */
function tidyStack(stack: unknown): string | undefined {
  if (typeof stack !== 'string') return undefined;
  const foreign = /lastrites(:probe|:call|-[a-z-]+\.cjs:)|[( ]node:|node_modules[/\\]piscina/;
  const frames = stack
    .split('\n')
    .map((line) => line.trim().replace(/file:\/\/[^\s?]+?(\?\S*?)?(?=:\d+:\d+)/, toPath))
    .filter((line) => line.startsWith('at ') && !foreign.test(line));
  // A built-in such as `RegExp.test` has a frame, but no place to go and look at.
  const first = frames.findIndex((frame) => /:\d+:\d+/.test(frame));
  if (first < 0) return undefined;
  const base = `${tryCall(() => process.cwd())}${path.sep}`;
  return frames
    .slice(first)
    .map((frame) => frame.replace(`(${base}`, '(').replace(` ${base}`, ' '))
    .join('\n');
}

/** A `sourceURL` or a source map can name a URL that is no path on this system. */
function toPath(href: string): string {
  return tryCall(() => url.fileURLToPath(href)) ?? href;
}
