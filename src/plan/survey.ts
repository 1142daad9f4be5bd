// Looking through a handler's data for what a structured clone would get wrong.
import { util } from '../runtime/builtins.js';

export interface Survey {
  /** Typed arrays, Buffers and DataViews, except those of shared memory. */
  views: ArrayBufferView[];
  /** The buffers that the data holds in full, by themselves or through a view that covers them. */
  wholes: Set<unknown>;
  /** Roughly the bytes that a copy would take. */
  size: number;
  /** The name of a class whose instance would arrive without its contents. */
  lossyClass?: string;
}

const PRIVATE_FIELD = /[\s{;]#\w+\s*[=;}]/;

/** `opaque` is what is transferred, and so is not looked into. */
export function surveyData(data: unknown, opaque: readonly unknown[] = []): Survey {
  const survey: Survey = { views: [], wholes: new Set(), size: 0 };
  const seen = new Set<unknown>(opaque);
  const classes = new Set<unknown>([Object.prototype, Array.prototype, null]);
  const stack: object[] = [];
  const push = (value: unknown): void => {
    survey.size += typeof value === 'string' ? value.length : 8;
    if (typeof value === 'object' && value !== null) stack.push(value);
  };
  push(data);
  for (let value; (value = stack.pop());) {
    const prototype: unknown = Object.getPrototypeOf(value);
    const isKnown = classes.has(prototype);
    if ((!isKnown && noteBytes(value, survey)) || seen.has(value)) continue;
    const before = stack.length;
    if (util.types.isMap(value)) value.forEach((member, key) => [push(key), push(member)]);
    else if (util.types.isSet(value) || Array.isArray(value)) value.forEach((one) => push(one));
    else for (const key of Object.keys(value)) push(Reflect.get(value, key));
    // Only an object that holds others can be part of a cycle, and most hold none.
    if (stack.length > before) seen.add(value);
    if (!isKnown && isLossy(value)) survey.lossyClass ??= value.constructor.name;
    classes.add(prototype);
  }
  return survey;
}

/** A copy of `data` in which each key of `copies` is replaced. The containers on the way are added. */
export function replaceIn(data: unknown, copies: Map<unknown, unknown>): unknown {
  if (typeof data !== 'object' || data === null) return data;
  if (copies.has(data)) return copies.get(data);
  const replace = (member: unknown): unknown => replaceIn(member, copies);
  if (util.types.isMap(data)) {
    const copy = new Map();
    copies.set(data, copy);
    for (const [key, member] of data) copy.set(replace(key), replace(member));
    return copy;
  }
  if (util.types.isSet(data)) {
    const copy = new Set();
    copies.set(data, copy);
    for (const member of data) copy.add(replace(member));
    return copy;
  }
  const keys = Array.isArray(data) || isOrdinary(data) ? Object.keys(data) : [];
  if (keys.length === 0) return data;
  const copy = Array.isArray(data) ? data.slice() : { ...data };
  copies.set(data, copy);
  for (const key of keys) Reflect.set(copy, key, replace(Reflect.get(copy, key)));
  return copy;
}

/** Returns whether the value is bytes. */
function noteBytes(value: object, survey: Survey): boolean {
  const isView = ArrayBuffer.isView(value);
  const buffer = isView ? value.buffer : value;
  if (!util.types.isArrayBuffer(buffer)) return util.types.isSharedArrayBuffer(buffer);
  const { byteLength } = isView ? value : buffer;
  survey.size += byteLength;
  if (isView) survey.views.push(value);
  if (byteLength === buffer.byteLength) survey.wholes.add(buffer);
  return true;
}

/** A clone keeps an instance's own enumerable properties, and nothing else. */
function isLossy(value: object): boolean {
  const { constructor } = value as { constructor?: Function };
  if (!isOrdinary(value) || !constructor || constructor.name === 'Object') return false;
  return Object.keys(value).length === 0 || PRIVATE_FIELD.test(String(constructor));
}

function isOrdinary(value: object): boolean {
  return Object.prototype.toString.call(value) === '[object Object]';
}
