/** Flags about the application's entry point or its debugger, which would break a host. */
const UNWANTED = /^--(input-type|inspect|debug|watch|test|report-on-signal|entry-url|env-file)/;
/** Flags that decide what `import` does. A thread accepts all of these. */
const LOADING =
  /^(-r|-C|--(import|require|conditions|loader|enable-source-maps|preserve-symlinks|no-warnings)|--(no-)?experimental-(loader|(strip|transform)-types|\w+-module))$/;

/** Those of the application's Node flags that make sense for a host of handlers. */
export function inheritFlags(execArgv: readonly string[]): string[] {
  // What NODE_OPTIONS may hold leaves out --eval, --print and their kind.
  const allowed = process.allowedNodeEnvironmentFlags;
  return filterFlags(execArgv, (flag) => allowed.has(flag) && !UNWANTED.test(flag));
}

/** For a thread, when the flags above include one that only a whole process can have. */
export function keepLoadingFlags(execArgv: readonly string[]): string[] {
  return filterFlags(execArgv, (flag) => LOADING.test(flag));
}

function filterFlags(execArgv: readonly string[], keep: (flag: string) => boolean): string[] {
  let isKept = false;
  // A word without a dash is the value of the flag before it.
  return execArgv.filter((word) =>
    word.startsWith('-') ? (isKept = keep(word.replace(/=.*/s, ''))) : isKept,
  );
}
