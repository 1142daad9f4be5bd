// A host is a thread or a child process that runs handler modules.

/** Marks a host from its first instruction, which may be in a preloaded script. */
export const HOST_VARIABLE = 'LASTRITES_HOST';
const HOST_MARK = Symbol.for('lastrites.host');

/** Moves the mark out of the environment, which the handler's own subprocesses would inherit. */
export function markAsHost(): void {
  Reflect.set(globalThis, HOST_MARK, true);
  delete process.env[HOST_VARIABLE];
}

export function isInsideHost(): boolean {
  return HOST_MARK in globalThis || HOST_VARIABLE in process.env;
}
