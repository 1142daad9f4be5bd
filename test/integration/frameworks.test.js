// The same tests, with express and fastify too.
import '../http/drain.test.js';
