import test from 'ava';
import { join } from 'node:path';
import { findFreePort, ROOT } from '../helpers/app.js';
import { readSnippets, startSource } from '../helpers/docs.js';

/** Runs the first command of docs/bench.md, after `change`, on a Fastify server that needs its body. */
async function benchFastify(t, change = (line) => line) {
  const port = await findFreePort();
  const server = `import Fastify from 'fastify';
    import { createShutdown } from 'lastrites';
    import { drain } from 'lastrites/http';
    const app = Fastify();
    app.post('/events', (request, reply) => reply.code(request.body.id === 1 ? 202 : 500).send());
    const shutdown = createShutdown();
    shutdown.register(drain(app.server, { delay: 300 }), { phase: 1 });
    shutdown.register(() => app.close(), { phase: 2 });
    await app.listen({ port: ${port}, host: '127.0.0.1' });`;
  const line = readSnippets('docs/bench.md', 'lastrites bench', 'sh')[0]
    .replace('npx lastrites', '"$0" "$1"')
    .replace('8080', port)
    .replace('-- node', '-- "$0"');
  const command = ['sh', '-c', change(line), process.execPath, join(ROOT, 'dist/cli.js')];
  return startSource(t, '', { files: { 'server.js': server }, command, guard: 120_000 }).done;
}

test("the manual's bench command passes against Fastify", async (t) => {
  const { code, stdout, stderr } = await benchFastify(t);
  t.deepEqual([code, stderr], [0, '']);
  t.regex(stdout, /requests: [1-9]\d* answered, 0 lost/);
});

test("without its header, Fastify's 415 points to --header", async (t) => {
  const { code, stderr } = await benchFastify(t, (line) =>
    line.replace(/--header '.*?'/, '--runs 1 --warmup 0'),
  );
  t.regex(stderr, /415 ×\d+.*--header/);
  t.is(code, 1);
});
