// Mistakes that would otherwise be silent.
import { runScript, shutDown, startApp } from '../helpers/app.js';
import test from '../helpers/test.js';

for (const path of ['beforeExit', 'exit']) {
  test(`data whose class a clone empties draws one warning, on ${path}`, async (t) => {
    const { stderr, code } = await runScript(
      t,
      ({ createShutdown, handlers, args }) => {
        class Ledger {
          #rows = [1];
          count = () => this.#rows.length;
          constructor() {
            delete this.count;
          }
        }
        class Point {
          x = 1;
        }
        const shutdown = createShutdown({ triggers: [args] });
        shutdown.register(handlers, { parts: () => [{ in: [new Ledger()] }, new Ledger()] });
        shutdown.register(handlers, { data: [new Point(), new Map(), new Date(), {}] });
      },
      { args: path },
    );
    t.deepEqual(
      [stderr.match(/LOSSY_DATA|instance of \w+/g), code],
      [['LOSSY_DATA', 'instance of Ledger'], 0],
    );
  });
}

for (const [when, runs] of [
  ['at register()', false],
  ['only once', true],
]) {
  test(`a data value that a clone empties draws its warning ${when}, also beside a getter`, async (t) => {
    const { stderr } = await runScript(
      t,
      async ({ createShutdown, handlers, args }) => {
        class Ledger {
          #rows = [1];
          get count() {
            return this.#rows.length;
          }
        }
        const shutdown = createShutdown({ triggers: [] });
        shutdown.register(handlers, { name: 'plain', data: [new Ledger()] });
        const data = {
          ledger: new Ledger(),
          get size() {
            return 1;
          },
        };
        shutdown.register(handlers, { name: 'getter', data });
        if (args) await shutdown.run();
      },
      { args: runs },
    );
    t.deepEqual(stderr.match(/(?<=The data of ")\w+/g), ['plain', 'getter']);
  });
}

test('a timeout that looks like seconds draws a warning', async (t) => {
  const { stderr } = await runScript(t, ({ createShutdown }) => {
    createShutdown({ timeout: 30, triggers: [] }).register(() => {}, { timeout: 5 });
  });
  t.regex(stderr, /createShutdown\(\) is 30 milliseconds.*30000[^]*register\(\) is 5 milliseconds/);
});

test('the text report says where a function without a name was registered', async (t) => {
  const { stderr, rows } = await runScript(t, ({ createShutdown }) => {
    createShutdown().register(() => JSON.parse('{'));
  });
  t.regex(stderr, /failed +anonymous .*\(registered at app\.js:3:\d+\)/);
  t.regex(rows.anonymous.registeredAt, /app\.js:3:\d+$/);
});

for (const path of ['beforeExit', 'exit']) {
  test(`a handler that returns a function draws a warning, on ${path}`, async (t) => {
    const { stderr } = await runScript(
      t,
      ({ createShutdown, args }) =>
        void createShutdown({ triggers: [args] }).register(() => () => {}, { name: 'web' }),
      { args: path },
    );
    t.regex(stderr, /RETURNED_FUNCTION.*"web" returned a function/);
  });
}

async function flushBesideListener({ createShutdown, handlers, sleep, args }) {
  const shutdown = createShutdown({ afterApp: args.afterApp, reporter: args.reporter });
  const server = process.getBuiltinModule('net').createServer().listen('socket');
  const listeners = {
    'exits later': () => sleep(300).then(() => process.exit()),
    'exits at once': () => process.exit(),
    'closes a server': () => server.close(() => sleep(100)),
    'raises the signal later': () => sleep(300).then(() => process.kill(process.pid)),
    'only waits': () => sleep(100),
  };
  process.once('SIGTERM', listeners[args.does]);
  shutdown.register(handlers, {
    name: 'flush',
    data: args.hasData === false ? undefined : () => 1,
  });
  return shutdown;
}

for (const [args, isSaid] of [
  [{ does: 'exits later' }, true],
  [{ does: 'closes a server' }, true],
  [{ does: 'raises the signal later' }, true],
  [{ does: 'exits at once' }, false],
  [{ does: 'only waits' }, false],
  [{ does: 'exits later', reporter: false }, false],
  [{ does: 'exits later', afterApp: true }, false],
  [{ does: 'exits later', hasData: false }, false],
]) {
  test(`a flush beside a listener ${isSaid ? 'draws a line' : 'is silent'}: ${JSON.stringify(args)}`, async (t) => {
    const { stderr, code } = await shutDown(t, flushBesideListener, { args });
    t.regex(
      stderr,
      isSaid ? /^lastrites: "flush" was given its data .*`afterApp: true`.*\n$/ : /^$/,
    );
    t.is(code, 0);
  });
}

for (const [signal, args, isSaid] of [
  ['SIGHUP', {}, true],
  ['SIGUSR2', {}, true],
  ['SIGHUP', { triggers: ['SIGHUP'] }, false],
  ['SIGHUP', { reporter: false }, false],
  ['SIGTERM', {}, false],
]) {
  test(`${signal} that somebody else listens for ${isSaid ? 'draws a line' : 'is silent'} under ${JSON.stringify(args)}`, async (t) => {
    const { stderr } = await shutDown(
      t,
      ({ createShutdown, args: options }) => {
        createShutdown(options);
        for (const name of ['SIGHUP', 'SIGUSR2', 'SIGTERM']) process.on(name, () => {});
      },
      { args, signal },
    );
    t.regex(stderr, isSaid ? new RegExp(`^lastrites: ${signal} .*\`triggers\`.*\\n$`) : /^$/);
  });
}

async function withDelay({ createShutdown, sleep, args: { delay, reserve, timeout } }) {
  const shutdown = createShutdown({ triggers: [] });
  const server = process.getBuiltinModule('http').createServer();
  shutdown.register((await import('lastrites/http')).drain(server, { delay }), { timeout });
  await sleep(0);
  shutdown.register(() => {}, { phase: 2, reserve });
  shutdown.register(() => {}, { phase: 3 });
}

for (const [args, message] of [
  [{ delay: 5 }, /SHORT_TIMEOUT.*`delay` of drain\(\) is 5 milliseconds.*5000/],
  [{ reserve: 3 }, /SHORT_TIMEOUT.*`reserve` of register\(\) is 3 milliseconds.*3000/],
  [{ delay: 5000, reserve: 3000 }, /LONG_DELAY.*"drain" is 5000 ms, but it has 4700 ms at most/],
  [{ delay: 500, timeout: 400 }, /LONG_DELAY.* 400 ms at most/],
  [{ delay: 4000, reserve: 3000 }, /^$/],
  [{ delay: 0, reserve: 0 }, /^$/],
]) {
  test(`${JSON.stringify(args)} draws ${message}`, async (t) =>
    t.regex((await runScript(t, withDelay, { args })).stderr, message));
}

for (const isolate of ['thread', 'process']) {
  test(`${isolate}: a module that imports the server is told so`, async (t) => {
    const files = {
      'server.js': "export default (await import('node:net')).createServer().listen('socket');",
      'h.js': "import './server.js'; export default () => {};",
    };
    const app = startApp(
      t,
      async ({ createShutdown, args }) => {
        await import(`${process.cwd()}/server.js`);
        createShutdown().register('./h.js', { isolate: args });
      },
      { args: isolate, files },
    );
    t.truthy(await app.waitFor(/EADDRINUSE.*importing the server starts a second one/));
  });
}

test('a toJSON that the clone loses draws one warning, and that of a built-in class none', async (t) => {
  const { stderr } = await runScript(t, ({ createShutdown, handlers }) => {
    class Id {
      high = 1;
      toJSON() {
        return String(this.high);
      }
    }
    class UserId extends Id {}
    class Tally extends Map {
      toJSON() {
        return [...this];
      }
    }
    class Day extends Date {}
    class Refusal extends Error {}
    const foreign = process.getBuiltinModule('vm').runInNewContext('[new Date(), [], {}]');
    const shutdown = createShutdown({ reporter: false });
    shutdown.register(handlers, { data: { id: new Id() } });
    shutdown.register(handlers, { parts: () => [[new UserId()], [new UserId()]] });
    shutdown.register(handlers, { data: () => new Tally() });
    for (const value of [
      [new Date(), new Day(), Buffer.from('a'), new Error('a'), new Refusal(), /a/, foreign],
      [new DOMException('a'), new Blob([]), { toJSON: 'a field' }],
      new URL('http://127.0.0.1/'),
    ])
      shutdown.register(handlers, { data: () => value });
  });
  t.deepEqual(stderr.match(/(?<=instance of )\w+/g).toSorted(), ['Id', 'Tally', 'URL', 'UserId']);
});
