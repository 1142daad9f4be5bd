import { startApp } from './app.js';

const PUBLISHED = {
  adeiu: '@darkobits/adeiu',
  'cleanup-registry': '@map-colonies/cleanup-registry',
  'shutdown-cleanup': '@hypercliq/shutdown-cleanup',
};

/** Set by test/integration, which has them installed. */
const HAS_PUBLISHED = Boolean(process.env.WITH_PUBLISHED);

/**
 * Runs a program that is given one of the libraries as `lib`. If it prints `ready`, it is sent
 * `signal`. `hold()` keeps it alive for up to two seconds, and then has it say so and exit 99.
 */
export async function runWith(t, specifier, program, { signal = 'SIGTERM', ...options } = {}) {
  const source = `async (kit) => {
    const hold = () => setTimeout(() => process.exit(console.log('still alive') ?? 99), 2000);
    await (${program})({ ...kit, hold, lib: await import('${specifier}') });
  }`;
  const app = startApp(t, source, {
    ...options,
    isService: false,
    env: { LASTRITES_REPORT: '', ...options.env },
  });
  app.waitFor(/^ready$/m).then(
    () => app.kill(signal),
    () => {},
  );
  const result = await app.done;
  return { ...result, seen: { lines: result.lines, exit: result.code ?? result.signal } };
}

/**
 * Returns a way to declare tests of one entry point. `same` checks ours against the expected lines
 * and exit, and the published package against ours. `differs` pins what each does.
 */
export function compareWith(test, name) {
  const differs = (title, program, { ours, published, ...options }) => {
    test(title, async (t) =>
      t.deepEqual((await runWith(t, `lastrites/${name}`, program, options)).seen, ours),
    );
    if (!HAS_PUBLISHED) return;
    test(`${title}: the published package ${ours === published ? 'agrees' : 'differs'}`, async (t) =>
      t.deepEqual((await runWith(t, PUBLISHED[name], program, options)).seen, published));
  };
  return {
    differs,
    same: (title, program, { lines, exit = 0, ...options }) => {
      const seen = { lines, exit };
      differs(title, program, { ...options, ours: seen, published: seen });
    },
    run: (t, program, options) => runWith(t, `lastrites/${name}`, program, options),
  };
}
