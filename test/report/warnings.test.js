// Mistakes that would otherwise be silent.
import test from 'ava';
import { runScript } from '../helpers/app.js';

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
