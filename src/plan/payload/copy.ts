// Copying a handler's data in such a way that the copy and the original have the same structured
// clone.
import { util } from '../../runtime/builtins.js';
import { findKind, hasGetter, type Container } from './survey.js';

export interface CopyOptions {
  /** The objects that the copy shares with the original. */
  kept: ReadonlySet<unknown>;
  replaceView?: (view: ArrayBufferView) => ArrayBufferView;
  /** Leave getters out. Otherwise each is read once, and the copy has its value. */
  skipsGetters?: boolean;
}

type Visit = (member: unknown) => unknown;

export function copyData(data: unknown, { kept, replaceView, skipsGetters }: CopyOptions): unknown {
  const copies = new Map<unknown, unknown>();
  // Not by recursion, which would overflow sooner than a clone does.
  const fillers: (() => void)[] = [];
  const copy = (value: object): unknown => {
    if (ArrayBuffer.isView(value)) return replaceView?.(value) ?? value;
    const kind = kept.has(value) || util.types.isProxy(value) ? 'opaque' : findKind(value);
    if (kind === 'opaque' || kind === 'unknown') return value;
    if (kind === 'object' && isLikeHostObject(value)) return value;
    const empty = createEmpty(kind, value);
    fillers.push(() => fill(kind, empty, value, visit, skipsGetters));
    return empty;
  };
  const visit: Visit = (value) => {
    if (typeof value !== 'object' || value === null) return value;
    if (!copies.has(value)) copies.set(value, copy(value));
    return copies.get(value);
  };
  const root = visit(data);
  for (const filler of fillers) filler();
  return root;
}

/**
 * Some of Node's classes that can be cloned have no tag, such as `net.BlockList`. They keep their
 * state under symbols or in private fields. An object that looks so, and has nothing in it to
 * replace, needs no copy.
 */
function isLikeHostObject(value: object): boolean {
  const keys = Object.keys(value);
  if (keys.length === 0) return true;
  return (
    Object.getOwnPropertySymbols(value).length > 0 &&
    keys.every((key) => !hasGetter(value, key) && typeof Reflect.get(value, key) !== 'object')
  );
}

function createEmpty(kind: Container, value: object): object {
  switch (kind) {
    case 'array':
      return Object.assign([], { length: (value as unknown[]).length });
    case 'object':
      return {};
    case 'map':
      return new Map();
    case 'set':
      return new Set();
    case 'error': {
      const { name, stack } = value as Error;
      const message = Object.getOwnPropertyDescriptor(value, 'message');
      return Object.assign(new Error(message?.value as string | undefined), { name, stack });
    }
  }
}

function fill(
  kind: Container,
  copy: object,
  value: object,
  visit: Visit,
  skipsGetters = false,
): void {
  if (kind === 'map') {
    const map = copy as Map<unknown, unknown>;
    Map.prototype.forEach.call(value, (member, key) => map.set(visit(key), visit(member)));
  } else if (kind === 'set') {
    Set.prototype.forEach.call(value, (member) => (copy as Set<unknown>).add(visit(member)));
  } else if (kind === 'error') {
    const cause = Object.getOwnPropertyDescriptor(value, 'cause');
    if (cause && 'value' in cause) Object.assign(copy, { cause: visit(cause.value) });
  } else {
    for (const key of Object.keys(value)) {
      if (skipsGetters && hasGetter(value, key)) continue;
      const member = visit(Reflect.get(value, key));
      // An assignment to that key would set the prototype.
      if (key === '__proto__')
        Object.defineProperty(copy, key, { value: member, enumerable: true });
      else Reflect.set(copy, key, member);
    }
  }
}
