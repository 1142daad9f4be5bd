// Writes the program of a cell. Its text is the same for every subject: only subject.js differs.
import { readFileSync } from 'node:fs';
import { MODULES } from './cells.js';

export const DEADLINE = 4000;
/** It is no trigger. The program answers it by calling `process.exit()`. */
export const EXIT_SIGNAL = 'SIGURG';
/** Nearly all of the deadline, so that a rescue comes soon and little time goes on spinning. */
const RESERVE = 3300;
const KIT = readFileSync(new URL('kit.js', import.meta.url), 'utf8');

/** Returns the program's files by their names. It starts at app.js. */
export function writeProgram(cell) {
  const { entry, place } = cell;
  const hasModule = MODULES.includes(place) && entry.modules === undefined;
  return {
    'kit.js': KIT,
    'app.js': writeApp(cell),
    ...(hasModule && { 'handler.js': writeModule(entry) }),
    ...entry.files,
  };
}

function writeApp(cell) {
  const { entry, ending } = cell;
  const triggers = `[...subject.DEFAULT_TRIGGERS${ending === 'exit' ? ", 'exit'" : ''}]`;
  const options = JSON.stringify({ timeout: DEADLINE, ...entry.options });
  const rescue = `
    shutdown.register(() => { for (;;); }, { phase: 0 });
    shutdown.register(() => {}, { reserve: ${RESERVE} });`;
  return `
    import * as subject from './subject.js';
    import { kit } from './kit.js';

    const shutdown = subject.createShutdown({ triggers: ${triggers}, ...${options} });
    const keepAlive = setInterval(() => {}, 1e6);
    if (subject.isPlainNode) shutdown.signal.onabort = () => clearInterval(keepAlive);
    Object.assign(kit, { shutdown, keepAlive, drain: subject.drain });
    ${entry.beside ? `${writeCall(entry.beside)};` : ''}
    const options = ${entry.register ? writeCall(entry.register) : '{}'};
    ${writeRegistration(cell)}
    ${ending === 'rescue' ? rescue : ''}
    ${ending === 'exit' ? `process.on('${EXIT_SIGNAL}', () => process.exit(0));` : ''}
    await shutdown.ready();
    kit.fs.writeSync(3, 'ready\\n');`;
}

function writeRegistration({ entry, place, ending }) {
  if (MODULES.includes(place)) {
    const isolate = place === 'child' ? 'process' : 'thread';
    return `
      for (const file of ${JSON.stringify(entry.modules ?? ['handler.js'])})
        shutdown.register(new URL(file, import.meta.url), { ...options, isolate: '${isolate}' });`;
  }
  const event = ending === 'exit' ? 'exit' : (entry.signal ?? 'SIGTERM');
  const registration = {
    promise: `shutdown.register(async (context) => {
      await Promise.all([cleanUp(context), done?.()]);
    }, options);`,
    'no-promise': `shutdown.register((context) => {
      const result = cleanUp(context);
      return result?.then ? undefined : result;
    }, options);`,
    listener: `process.on('${event}', () => cleanUp({}));`,
  };
  return `const { cleanUp, done } = ${writeCall(entry.setUp)};\n${registration[place]}`;
}

/** The set-up is inside the handler, since a module's top level must have no side effects. */
function writeModule(entry) {
  return `
    import { kit } from './kit.js';

    export default async (context) => {
      const { cleanUp, done } = ${writeCall(entry.setUp)};
      await Promise.all([cleanUp(context), done?.()]);
    };`;
}

/** The text of a method is no expression, so it is put in an object. */
function writeCall(method) {
  const isShorthand = new RegExp(`^(async )?${method.name}\\(`).test(method);
  return isShorthand ? `await ({ ${method} }).${method.name}(kit)` : `await (${method})(kit)`;
}
