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

export function save({ data, part = 0 }) {
  const { gzipSync } = process.getBuiltinModule('node:zlib');
  const text = typeof data === 'string' || ArrayBuffer.isView(data) ? data : JSON.stringify(data);
  process.getBuiltinModule('node:fs').writeFileSync(`events-${part}.gz`, gzipSync(text));
}

/** A flush whose cost is JavaScript: it saves a slow checksum for each of a range of ids. */
export function digest({ data: { from, to }, part = 0 }) {
  const sums = [];
  for (let id = from; id < to; id++) {
    let sum = id;
    for (let round = 0; round < 1500; round++)
      sum = (Math.imul(sum ^ (sum >>> 15), 0x2c1b3c6d) + round) | 0;
    sums.push(sum & 1);
  }
  save({ data: sums, part });
}
