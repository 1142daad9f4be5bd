/** The process's own Node flags, those of NODE_OPTIONS first. */
export function readNodeFlags(): string[] {
  // ts-node appends its own script and arguments.
  const end = process.execArgv.findIndex((word) => /^[^-].*ts-node[/\\]dist[/\\]bin/.test(word));
  const words = process.execArgv.slice(0, end < 0 ? undefined : end);
  return joinValues([...splitNodeOptions(process.env.NODE_OPTIONS), ...words]);
}

/** As Node splits it: at spaces, except inside double quotes, where a backslash escapes. */
export function splitNodeOptions(text = ''): string[] {
  return (text.match(/(?:[^ "]|"(?:\\.|[^"\\])*")+/g) ?? []).map((word) =>
    word.replace(/"((?:\\.|[^"\\])*)"/g, (_, quoted: string) => quoted.replace(/\\(.)/g, '$1')),
  );
}

const LONG_NAMES: Record<string, string> = {
  '-r': '--require',
  '-C': '--conditions',
  '-e': '--eval',
  '-p': '--print',
  '-pe': '--print',
};

/** Makes one word of each flag, as `--name=value`, so that it can be kept or dropped whole. */
export function joinValues(words: readonly string[]): string[] {
  const flags: string[] = [];
  for (const word of words) {
    if (word.startsWith('-'))
      flags.push(LONG_NAMES[word] ?? word.replace(/^[^=]*/, (name) => name.replaceAll('_', '-')));
    else if (flags.at(-1)?.includes('=') === false) flags.push(`${flags.pop()}=${word}`);
  }
  return flags;
}
