// A test writes its program as a function. The function's text runs in a real child process, against
// the built package, and is given what kit.js exports and the test's `args`. It can close over nothing.
import { randomInt } from 'node:crypto';
import { once } from 'node:events';
import {
  existsSync,
  mkdirSync,
  mkdtempSync,
  readFileSync,
  rmSync,
  symlinkSync,
  writeFileSync,
} from 'node:fs';
import { createServer } from 'node:net';
import { tmpdir } from 'node:os';
import { dirname, join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { startChild } from './child.js';

export const ROOT = fileURLToPath(new URL('../..', import.meta.url));
export const NODE_MAJOR = Number.parseInt(process.versions.node);
export const HAS_EXECVE = 'execve' in process;
/** Where the heavy third-party packages are, once test/integration has been installed. */
export const HEAVY = join(ROOT, 'test/integration/node_modules');
/** The flags of the permission model, with threads and files allowed but no subprocess. */
export const PERMISSIONS = [
  NODE_MAJOR === 20 ? '--experimental-permission' : '--permission',
  '--allow-worker',
  '--allow-fs-read=*',
  '--allow-fs-write=*',
];
/**
 * For a program that allocates many megabytes just before it exits. Node can deadlock in
 * `process.exit()` if a background compile then needs a collection: https://github.com/nodejs/node/issues/54918
 */
export const NO_BACKGROUND_COMPILE = ['--no-concurrent-sparkplug', '--no-concurrent-recompilation'];
const KIT = new URL('kit.js', import.meta.url).href;

export function createFolder(t, files = {}) {
  const folder = mkdtempSync(join(tmpdir(), 'lastrites-test-'));
  t.teardown(() => rmSync(folder, { recursive: true, force: true, maxRetries: 5 }));
  writeFiles(folder, files);
  return folder;
}

/** A folder in which `lastrites` and all of its development dependencies can be imported. */
export function createProject(t, files = {}) {
  const outer = createFolder(t);
  const project = join(outer, 'heavy/app');
  mkdirSync(join(project, 'node_modules'), { recursive: true });
  symlinkSync(join(ROOT, 'node_modules'), join(outer, 'node_modules'));
  symlinkSync(HEAVY, join(outer, 'heavy/node_modules'));
  symlinkSync(ROOT, join(project, 'node_modules', 'lastrites'));
  writeFiles(project, { 'package.json': '{"type":"module"}', ...files });
  return project;
}

export function writeFiles(folder, files) {
  for (const [name, content] of Object.entries(files)) {
    mkdirSync(dirname(join(folder, name)), { recursive: true });
    writeFileSync(join(folder, name), content);
  }
}

/** A service stays alive, and prints `ready` once the shutdown that its function returns is. */
export function writeProgram(program, { args, isService = true } = {}) {
  const call = `await (${program})({ ...kit, args: ${JSON.stringify(args)} })`;
  const body = isService
    ? `await (${call})?.ready();\nsetInterval(() => {}, 1e6);\nconsole.log('ready');`
    : call;
  return `import * as kit from '${KIT}';\n${body}\n`;
}

export function startApp(t, program, options = {}) {
  const { files, flags = [], prefix = [], env } = options;
  const cwd = createProject(t, { 'app.js': writeProgram(program, options), ...files });
  const command = options.command ?? [...prefix, process.execPath, ...flags, 'app.js'];
  return startChild(t, command, {
    ...options,
    cwd,
    env: { LASTRITES_REPORT: 'report.json', ...env },
  });
}

export async function startService(t, program, options) {
  const app = startApp(t, program, options);
  await app.waitFor(/^ready$/m);
  return app;
}

/** Starts a service, signals it, and resolves with how it ended. */
export async function shutDown(t, program, options = {}) {
  return (await startService(t, program, options)).kill(options.signal);
}

/** Runs a program that ends by itself. */
export function runScript(t, program, options) {
  return startApp(t, program, { ...options, isService: false }).done;
}

/** Runs a command to its end, with the time and the certificates for an install or a build. */
export function runCommand(t, cwd, command, env) {
  const { NODE_EXTRA_CA_CERTS } = process.env;
  return startChild(t, command, { cwd, env: { NODE_EXTRA_CA_CERTS, ...env }, guard: 170_000 }).done;
}

/** The lines of a file that a program wrote, if it did. */
export function readLines({ cwd }, name = 'appended') {
  const file = join(cwd, name);
  return existsSync(file) ? readFileSync(file, 'utf8').split('\n').filter(Boolean) : [];
}

export function statuses({ report }) {
  return Object.fromEntries(report.handlers.map(({ name, status }) => [name, status]));
}

/**
 * The port is below those that the system hands out, so no `listen(0)` or outgoing connection takes it
 * before its server does. Temporal's server, for one, asks for several such ports as it starts.
 */
export async function findFreePort() {
  for (;;) {
    const port = randomInt(20_000, 32_768);
    const server = createServer().listen(port, '127.0.0.1');
    try {
      await once(server, 'listening');
    } catch (error) {
      if (error.code === 'EADDRINUSE') continue;
      throw error;
    }
    await new Promise((resolve) => server.close(resolve));
    return port;
  }
}

export function bin(name, modules = join(ROOT, 'node_modules')) {
  return join(modules, '.bin', name);
}
