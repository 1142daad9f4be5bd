// `import` of a built-in module evaluates all of its lazy exports, which loads streams, fs/promises
// and more that an idle process never uses. Asking for the module itself costs none of that.
export const fs = process.getBuiltinModule('node:fs');
export const os = process.getBuiltinModule('node:os');
export const path = process.getBuiltinModule('node:path');
export const timers = process.getBuiltinModule('node:timers');
export const url = process.getBuiltinModule('node:url');
export const util = process.getBuiltinModule('node:util');
export const workerThreads = process.getBuiltinModule('node:worker_threads');

/** Returns `undefined` where the undocumented `process.moduleLoadList` cannot tell. */
export function isBuiltinLoaded(name: string): boolean | undefined {
  const loaded = Reflect.get(process, 'moduleLoadList') as string[] | undefined;
  return loaded?.length ? loaded.includes(`NativeModule ${name}`) : undefined;
}
