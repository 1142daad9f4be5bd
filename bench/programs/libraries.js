// Each library, set up in its own idiom to run `steps` on SIGTERM within `timeout` ms. Where it has
// phases, each step gets one; elsewhere they start in order and run concurrently, which is the
// kinder choice when the first never settles. A step is `{ module, name, data, where, reserve }`.
const load = (steps) =>
  Promise.all(
    steps.map(async ({ module, name, data }) => {
      const fn = (await import(module))[name];
      return async () => fn({ data });
    }),
  );

async function runAll(functions) {
  const results = await Promise.allSettled(functions.map((fn) => fn()));
  if (results.some(({ status }) => status === 'rejected')) throw new Error('a step failed');
}

/** shutdown-cleanup 8 uses three that Node 20 lacks. */
function addIteratorHelpers() {
  const prototype = Object.getPrototypeOf(Object.getPrototypeOf([].values()));
  prototype.toArray ??= function () {
    return Array.from(this);
  };
  prototype.some ??= function (test) {
    return this.toArray().some(test);
  };
  prototype.filter ??= function (test) {
    return this.toArray().filter(test).values();
  };
}

export const LIBRARIES = {
  'process.exit'() {
    process.on('SIGTERM', () => process.exit(0));
  },

  async 'close-with-grace'(steps, timeout) {
    const functions = await load(steps);
    (await import('close-with-grace')).default({ delay: timeout }, () => runAll(functions));
  },

  /** What any library pays that keeps as many threads as we do. */
  async floor(steps, timeout, { threads }) {
    await LIBRARIES['close-with-grace'](steps, timeout);
    const { Worker } = process.getBuiltinModule('node:worker_threads');
    const start = (resolve) =>
      new Worker('setInterval(() => {}, 1e9)', { eval: true }).once('online', resolve);
    await Promise.all(Array.from({ length: threads }, () => new Promise(start)));
  },

  async 'exit-hook'(steps, timeout) {
    const { asyncExitHook } = await import('exit-hook');
    for (const fn of await load(steps)) asyncExitHook(fn, { wait: timeout });
  },

  async adeiu(steps, timeout) {
    const { default: adeiu } = await import('@darkobits/adeiu');
    for (const fn of await load(steps)) adeiu(fn, { timeout });
  },

  async 'cleanup-registry'(steps, timeout) {
    const { CleanupRegistry } = await import('@map-colonies/cleanup-registry');
    const registry = new CleanupRegistry({ overallTimeout: timeout });
    for (const func of await load(steps)) registry.register({ func });
    registry.on('finished', (status) => process.exit(status === 'success' ? 0 : 1));
    process.once('SIGTERM', () => void registry.trigger());
  },

  async 'shutdown-cleanup'(steps, timeout) {
    addIteratorHelpers();
    const { registerHandler, setShutdownTimeout } = await import('@hypercliq/shutdown-cleanup');
    setShutdownTimeout(timeout);
    (await load(steps)).forEach((fn, index) => registerHandler(fn, { phase: index + 1 }));
  },

  async 'piscina at the signal'(steps, timeout) {
    const { Piscina } = await import('piscina');
    const functions = await load(steps.filter(({ where }) => where === 'main'));
    const runSteps = async () => {
      const pool = new Piscina({ minThreads: 1, maxThreads: 1 });
      let code = 0;
      for (const { module, name, data, where } of steps) {
        const options = { filename: module, name, signal: AbortSignal.timeout(timeout * 0.6) };
        await (where === 'main' ? functions.shift()() : pool.run({ data }, options)).catch(
          () => (code = 1),
        );
      }
      process.exit(code);
    };
    process.once('SIGTERM', () => void runSteps());
  },

  async lastrites(steps, timeout, options) {
    const shutdown = (await import('../../dist/index.js')).createShutdown({ timeout, ...options });
    for (const [phase, step] of steps.entries()) {
      const { module, name, data, where, reserve } = step;
      if (where === 'main') shutdown.register((await load([step]))[0], { phase });
      else shutdown.register(module, { phase, export: name, data, reserve, isolate: where });
    }
    await shutdown.ready();
  },
};
