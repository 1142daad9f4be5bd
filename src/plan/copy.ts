// A copy of a handler's data, of which a structured clone makes what it would of the original.
import { util } from '../runtime/builtins.js';
import { findKind, hasGetter, type Kind } from './survey.js';

export interface CopyOptions {
  /** What is taken as it is. */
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
    // Node's own classes that can be cloned show no keys.
    if (kind === 'opaque' || (kind === 'object' && Object.keys(value).length === 0)) return value;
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

function createEmpty(kind: Exclude<Kind, 'opaque'>, value: object): object {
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

function fill(kind: Kind, copy: object, value: object, visit: Visit, skipsGetters = false): void {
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
