// Stands in for the package, and does what a program would do without it: call the cleanup from a
// listener, on the main thread, and let the event loop run until it is empty.

/** Something may hold the event loop for good, and a supervisor would not wait for that. */
const GRACE = 2500;

export const isPlainNode = true;
export const DEFAULT_TRIGGERS = ['SIGTERM', 'SIGHUP'];

export function createShutdown({ triggers }) {
  const controller = new AbortController();
  const handlers = [];

  function start() {
    if (controller.signal.aborted) return;
    controller.abort();
    setTimeout(() => process.exit(), GRACE).unref();
    void runPhases(handlers);
  }

  for (const trigger of triggers) process.on(trigger, start);
  return {
    signal: controller.signal,
    register: (handler, options) => handlers.push({ handler, phase: 1, ...options }),
    async ready() {
      for (const entry of handlers)
        if (entry.handler instanceof URL) entry.handler = (await import(entry.handler)).default;
    },
  };
}

export function drain(server) {
  return () => new Promise((resolve) => server.close(resolve));
}

async function runPhases(handlers) {
  const phases = new Set(handlers.map(({ phase }) => phase).toSorted((a, b) => a - b));
  for (const current of phases)
    await Promise.allSettled(handlers.filter(({ phase }) => phase === current).map(call));
}

async function call({ handler, data, parts }) {
  if (!parts) return handler({ data: typeof data === 'function' ? data() : data });
  let part = 0;
  for await (const item of parts()) await handler({ data: item, part: part++ });
}
