// The headers argument of `writeHead`, in its three forms: an object, pairs, or a flat array.
import { escapeText } from '../runtime/output.js';

/** A copy in the same form with each value for `name` changed, or the argument if there is none. */
export function replaceHeader(
  headers: unknown,
  name: string,
  change: (value: unknown) => unknown,
): unknown {
  const isNamed = (key: unknown): boolean =>
    typeof key === 'string' && key.length === name.length && key.toLowerCase() === name;
  if (Array.isArray(headers)) {
    return headers.map((item: unknown, index) => {
      if (!Array.isArray(headers[0]))
        return index % 2 === 1 && isNamed(headers[index - 1]) ? change(item) : item;
      return Array.isArray(item) && isNamed(item[0]) ? [item[0], change(item[1])] : item;
    });
  }
  if (typeof headers !== 'object' || headers === null) return headers;
  const key = Object.keys(headers).find(isNamed);
  return key === undefined ? headers : { ...headers, [key]: change(Reflect.get(headers, key)) };
}

export function findHeader(headers: unknown, name: string): unknown {
  let found: unknown;
  replaceHeader(headers, name, (value) => (found = value));
  return found;
}

export function isEventStream(contentType: unknown): boolean {
  return /^text\/event-stream/i.test(String(contentType));
}

/** For a log line. A query or a user name may hold a secret. */
export function describeRequest(method: unknown, target: unknown): string {
  const path = String(target)
    .replace(/[?#].*/s, '')
    .replace(/^(\w+:\/\/)[^/]*@/, '$1');
  return escapeText(`${String(method)} ${path.slice(0, 100)}`);
}
