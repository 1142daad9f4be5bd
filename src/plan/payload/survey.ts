// One look through a handler's data, which runs none of its getters. It is on the path of every
// part, and is written to cost a fraction of the clone that follows.
import { util } from '../../runtime/builtins.js';
import { tryToDescribe } from '../../runtime/try-to-describe.js';

/** The bytes of a buffer that some of its views cover, from the first to the last. */
export interface Range {
  start: number;
  end: number;
  /** The largest element of those views. */
  unit: number;
}

/** The range of all the views of a buffer. */
export interface Span extends Range {
  /** The range of each view, if the buffer is large enough for two of them to be far apart. */
  views?: Range[];
  /** One of the views is inside an object of the kind 'unknown', where it cannot be replaced. */
  isPinned: boolean;
}

export interface Survey {
  /**
   * For each buffer that is not shared memory. An ArrayBuffer that is in the data by itself, and
   * not only behind a view, is covered in full.
   */
  spans: Map<ArrayBuffer, Span>;
  /** The Buffers and DOMExceptions, if they were asked for. V8 alone does not keep their class. */
  buffers: object[];
  /** Long arrays that hold no object. */
  flat: Set<unknown>;
  /** All that is inside objects of the kind 'unknown'. A copy of it would be a second object. */
  pinned: Set<unknown>;
  /** How many values there are. */
  count: number;
  /** Roughly the bytes that a copy would take. */
  size: number;
  /** What a getter gives has not been surveyed. */
  hasGetter: boolean;
  /** One of the getters is inside an object of the kind 'unknown'. */
  hasPinnedGetter?: boolean;
  /** The name of a class whose instance would arrive without its contents, or its `toJSON`. */
  lossyClass?: string;
}

/** What a clone looks into, and we can rebuild. */
export type Container = 'array' | 'object' | 'map' | 'set' | 'error';

/**
 * A clone takes what is 'opaque' whole, or refuses it. What is 'unknown', such as a Blob or a
 * DOMException, may have its own way to be cloned, or be cloned as a plain object.
 */
export type Kind = Container | 'opaque' | 'unknown';

/** Views with more unused bytes than this between them are far apart. */
export const FAR = 2 ** 20;

/** Data of up to this many values is cheap to read and copy in full, so no shortcut is taken. */
export const FEW = 1000;

const SMALL = 16;
const BUILT_IN = /\{\s*\[native code\]\s*\}\s*$/;
const PRIVATE_FIELD = /[\s{;]#\w+\s*[=;}]/;
/** Unlike `Object.getOwnPropertyDescriptor`, it allocates nothing. */
const lookUpGetter = Reflect.get(Object.prototype, '__lookupGetter__') as (
  key: PropertyKey,
) => unknown;

export function hasGetter(value: object, key: PropertyKey): boolean {
  return lookUpGetter.call(value, key) !== undefined;
}

export function findKind(value: object): Kind {
  const { types } = util;
  if (Array.isArray(value)) return 'array';
  if (types.isDate(value) || types.isAnyArrayBuffer(value)) return 'opaque';
  if (types.isMap(value)) return 'map';
  if (types.isSet(value)) return 'set';
  if (hasPlatformTag(value)) return 'unknown';
  if (types.isNativeError(value)) return 'error';
  const isBuiltIn = types.isRegExp(value) || types.isBoxedPrimitive(value);
  return isBuiltIn || types.isArgumentsObject(value) || types.isModuleNamespaceObject(value)
    ? 'opaque'
    : 'object';
}

/** On Node 20 a DOMException is no error to V8, and `structuredClone` makes `{}` of it. */
export function isException(value: object): value is DOMException {
  return util.types.isNativeError(value) && value instanceof DOMException;
}

export function surveyData(data: unknown, listsBuffers = false): Survey {
  const surveyor = new Surveyor(listsBuffers);
  surveyor.walk(data);
  return surveyor.survey;
}

class Surveyor {
  readonly survey: Survey = {
    spans: new Map(),
    buffers: [],
    flat: new Set(),
    pinned: new Set(),
    count: 0,
    size: 0,
    hasGetter: false,
  };
  readonly #listsBuffers: boolean;
  readonly #stack: object[] = [];
  /** The prototypes whose instances are of the kind 'object'. */
  readonly #classes = new Set<unknown>([null]);
  /** The prototypes that have been checked for what a clone loses. */
  readonly #checked = new Set<unknown>();
  readonly #unknown = new Set<object>();
  #isPinning = false;
  /** Small Buffers come in runs from one pool. */
  #last: { buffer: unknown; span?: Span } = { buffer: undefined };

  constructor(listsBuffers: boolean) {
    this.#listsBuffers = listsBuffers;
  }

  walk(data: unknown): void {
    this.#note(data);
    this.#readStack();
    // The clone may or may not look into these. So what they hold is noted, and has to stay as it is.
    this.#isPinning = true;
    for (const value of this.#unknown) {
      if (this.#listsBuffers && isException(value)) this.survey.buffers.push(value);
      this.#readKeys(value);
      this.#readCause(value);
      this.#readStack();
    }
  }

  #readStack(): void {
    const stack = this.#stack;
    const seen = new Set<unknown>();
    for (let value; (value = stack.pop());) {
      if (seen.has(value)) continue;
      const depth = stack.length;
      const { count } = this.survey;
      if (Object.getPrototypeOf(value) === Object.prototype) this.#readKeys(value);
      else this.#readOther(value);
      // Most objects are small and hold no others. Reading one again costs less than noting it.
      if (stack.length > depth || this.survey.count > count + SMALL) seen.add(value);
    }
  }

  #note(value: unknown): void {
    const { survey } = this;
    survey.count++;
    survey.size += typeof value === 'string' ? value.length : 8;
    if (typeof value !== 'object' || value === null) return;
    if (this.#isPinning) {
      if (survey.pinned.has(value)) return;
      survey.pinned.add(value);
    }
    if (ArrayBuffer.isView(value)) this.#noteView(value);
    else this.#stack.push(value);
  }

  #readKeys(value: object): void {
    for (const key in value) {
      if (!Object.prototype.hasOwnProperty.call(value, key)) continue;
      if (hasGetter(value, key)) this.#noteGetter();
      else this.#note((value as Record<string, unknown>)[key]);
    }
  }

  #noteGetter(): void {
    this.survey.hasGetter = true;
    if (this.#isPinning) this.survey.hasPinnedGetter = true;
  }

  #readCause(error: object): void {
    this.#note(Object.getOwnPropertyDescriptor(error, 'cause')?.value);
  }

  /** Named properties are slow to list, so in data with many values they are left to the clone. */
  #readArray(array: unknown[]): void {
    if (this.survey.count + array.length <= FEW) return this.#readKeys(array);
    let isFlat = array.length > FEW;
    for (let index = 0; index < array.length; index++) {
      // Its keys are the quick way through a sparse array.
      if (hasGetter(array, index) || !(index in array)) return this.#readKeys(array);
      isFlat &&= typeof array[index] !== 'object';
      this.#note(array[index]);
    }
    if (isFlat) this.survey.flat.add(array);
  }

  #readOther(value: object): void {
    const prototype: unknown = Object.getPrototypeOf(value);
    if (this.#classes.has(prototype)) return this.#readKeys(value);
    const note = (member: unknown): void => this.#note(member);
    const kind = findKind(value);
    if (prototype !== Array.prototype && kind !== 'unknown' && !this.#checked.has(prototype)) {
      this.#checked.add(prototype);
      this.survey.lossyClass ??= tryToDescribe(() => findLossyClass(value, kind));
    }
    switch (kind) {
      case 'array':
        return this.#readArray(value as unknown[]);
      case 'object':
        this.#classes.add(prototype);
        return this.#readKeys(value);
      case 'map':
        return Map.prototype.forEach.call(value, (member, key) => [note(key), note(member)]);
      case 'set':
        return Set.prototype.forEach.call(value, note);
      case 'error':
        return this.#readCause(value);
      case 'unknown':
        // A child gets `{}` for a URL, and so does a thread on Node 20.
        if (value instanceof URL) this.survey.lossyClass ??= 'URL';
        return void this.#unknown.add(value);
      case 'opaque':
        if (util.types.isArrayBuffer(value)) this.#cover(value, 0, value.byteLength, 1);
    }
  }

  #noteView(view: ArrayBufferView): void {
    const unit = (view as Uint8Array).BYTES_PER_ELEMENT ?? 1;
    this.#cover(view.buffer, view.byteOffset, view.byteLength, unit);
    if (this.#listsBuffers && Buffer.isBuffer(view)) this.survey.buffers.push(view);
  }

  #cover(buffer: ArrayBufferLike, start: number, length: number, unit: number): void {
    if (buffer !== this.#last.buffer) this.#last = { buffer, span: this.#findSpan(buffer) };
    const { span } = this.#last;
    if (!span) return;
    this.survey.size += length;
    span.start = Math.min(span.start, start);
    span.end = Math.max(span.end, start + length);
    span.unit = Math.max(span.unit, unit);
    span.views?.push({ start, end: start + length, unit });
    if (this.#isPinning) span.isPinned = true;
  }

  #findSpan(buffer: ArrayBufferLike): Span | undefined {
    if (!util.types.isArrayBuffer(buffer)) return undefined;
    const { spans } = this.survey;
    if (!spans.has(buffer)) {
      const { byteLength } = buffer;
      const views = byteLength > FAR ? [] : undefined;
      spans.set(buffer, { start: byteLength, end: 0, unit: 1, views, isPinned: false });
    }
    return spans.get(buffer);
  }
}

/**
 * ECMAScript, Web IDL and Node give each of their classes a tag that is a read-only, configurable
 * value: https://webidl.spec.whatwg.org/#dfn-class-string. A program's own tag is as a rule a getter
 * or a plain property, and changes nothing for a clone.
 */
function hasPlatformTag(value: object): boolean {
  if (!(Symbol.toStringTag in value)) return false;
  for (let owner: unknown = value; owner; owner = Object.getPrototypeOf(owner)) {
    const tag = Object.getOwnPropertyDescriptor(owner, Symbol.toStringTag);
    if (tag?.writable === false && tag.configurable) return true;
  }
  return false;
}

/** A clone keeps an instance's own enumerable properties, and nothing else. */
function findLossyClass(value: object, kind: Kind): string | undefined {
  const { constructor } = Object.getPrototypeOf(value) as { constructor?: Function };
  if (!constructor || constructor.name === 'Object') return undefined;
  const isEmptied =
    kind === 'object' &&
    (Object.keys(value).length === 0 || PRIVATE_FIELD.test(String(constructor)));
  return isEmptied || losesToJson(value) ? constructor.name : undefined;
}

/** The copy of a Date is a Date, so it still has the `toJSON` of that built-in class. */
function losesToJson(value: object): boolean {
  let owner = Object.getPrototypeOf(value) as object | null;
  while (owner && !Object.hasOwn(owner, 'toJSON'))
    owner = Object.getPrototypeOf(owner) as object | null;
  return owner !== null && !BUILT_IN.test(String(owner.constructor));
}
