// What loading a module or starting a thread needs of the file system.
import { fs } from './builtins.js';

export function createRequire(origin: string | URL): NodeJS.Require {
  return process.getBuiltinModule('node:module').createRequire(origin);
}

/** Throws if no file can be opened. Node's loaders report that as a module that does not exist. */
export function checkDescriptors(): void {
  try {
    fs.closeSync(fs.openSync(process.execPath, 'r'));
  } catch (error) {
    if (/^E[MN]FILE$/.test(String((error as NodeJS.ErrnoException).code))) throw error;
  }
}

/** `new Worker()` fails once the working directory has been removed. */
export function hasWorkingDirectory(): boolean {
  try {
    return Boolean(fs.realpathSync.native('.'));
  } catch (error) {
    return (error as NodeJS.ErrnoException).code !== 'ENOENT';
  }
}
