export function nothing() {}

export function wait({ data }) {
  return new Promise((resolve) => setTimeout(resolve, data));
}

export function spin({ data }) {
  for (const end = performance.now() + data; performance.now() < end;);
}

export function compress({ data }) {
  process.getBuiltinModule('node:zlib').gzipSync(data);
}
