// One look through a handler's data, which runs none of its getters. It is on the path of every
// part, and is written to cost a fraction of the clone that follows.
import { util } from '../runtime/builtins.js';

/** The bytes of a buffer that its views cover, from the first to the last. */
export interface Span {
  start: number;
  end: number;
  /** The largest element of those views. */
  unit: number;
}

export interface Survey {
  /** For each buffer that is not shared memory. One that is there by itself is covered in full. */
  spans: Map<ArrayBuffer, Span>;
  /** The views that are Buffers, if they were asked for. */
  buffers: ArrayBufferView[];
  /** Long arrays that hold no object. */
  flat: Set<unknown>;
  /** How many values there are. */
  count: number;
  /** Roughly the bytes that a copy would take. */
  size: number;
  /** What a getter gives has not been surveyed. */
  hasGetter: boolean;
  /** The name of a class whose instance would arrive without its contents. */
  lossyClass?: string;
}

/** What a clone looks into. All else it takes whole, or refuses. */
export type Kind = 'array' | 'object' | 'map' | 'set' | 'error' | 'opaque';

/** Data of up to this many values is worth any care. */
export const FEW = 1000;

const SMALL = 16;
const PRIVATE_FIELD = /[\s{;]#\w+\s*[=;}]/;
/** Unlike a descriptor, it allocates nothing. */
const lookUpGetter = Reflect.get(Object.prototype, '__lookupGetter__') as (
  key: PropertyKey,
) => unknown;

export function hasGetter(value: object, key: PropertyKey): boolean {
  return lookUpGetter.call(value, key) !== undefined;
}

export function findKind(value: object): Kind {
  if (Array.isArray(value)) return 'array';
  if (Object.prototype.toString.call(value) === '[object Object]') return 'object';
  if (util.types.isMap(value)) return 'map';
  if (util.types.isSet(value)) return 'set';
  return util.types.isNativeError(value) ? 'error' : 'opaque';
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
    count: 0,
    size: 0,
    hasGetter: false,
  };
  readonly #listsBuffers: boolean;
  readonly #stack: object[] = [];
  /** The prototypes whose instances are of the kind 'object'. */
  readonly #classes = new Set<unknown>([null]);
  /** Small Buffers come in runs from one pool. */
  #last: { buffer: unknown; span?: Span } = { buffer: undefined };

  constructor(listsBuffers: boolean) {
    this.#listsBuffers = listsBuffers;
  }

  walk(data: unknown): void {
    const stack = this.#stack;
    const seen = new Set<unknown>();
    this.#note(data);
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
    if (ArrayBuffer.isView(value)) this.#noteView(value);
    else this.#stack.push(value);
  }

  #readKeys(value: object): void {
    for (const key in value) {
      if (!Object.prototype.hasOwnProperty.call(value, key)) continue;
      if (hasGetter(value, key)) this.survey.hasGetter = true;
      else this.#note((value as Record<string, unknown>)[key]);
    }
  }

  /** Named properties are slow to list, so in much data they are left to the clone. */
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
    switch (findKind(value)) {
      case 'array':
        return this.#readArray(value as unknown[]);
      case 'object':
        this.#classes.add(prototype);
        this.survey.lossyClass ??= findLossyClass(value);
        return this.#readKeys(value);
      case 'map':
        return Map.prototype.forEach.call(value, (member, key) => [note(key), note(member)]);
      case 'set':
        return Set.prototype.forEach.call(value, note);
      case 'error':
        return note(Object.getOwnPropertyDescriptor(value, 'cause')?.value);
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
  }

  #findSpan(buffer: ArrayBufferLike): Span | undefined {
    if (!util.types.isArrayBuffer(buffer)) return undefined;
    const { spans } = this.survey;
    if (!spans.has(buffer)) spans.set(buffer, { start: buffer.byteLength, end: 0, unit: 1 });
    return spans.get(buffer);
  }
}

/** A clone keeps an instance's own enumerable properties, and nothing else. */
function findLossyClass(value: object): string | undefined {
  const { constructor } = Object.getPrototypeOf(value) as { constructor?: Function };
  if (!constructor || constructor.name === 'Object') return undefined;
  const isLossy = Object.keys(value).length === 0 || PRIVATE_FIELD.test(String(constructor));
  return isLossy ? constructor.name : undefined;
}
