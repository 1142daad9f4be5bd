type Execve = (file: string, args: string[], env: NodeJS.ProcessEnv) => never;

export const execve = Reflect.get(process, 'execve') as Execve | undefined;

/** With `process.execve`, the exit code survives a thread that cannot be joined. */
export const HAS_EXECVE = execve !== undefined && process.platform !== 'win32';
