// A clone of a view copies all of the buffer behind it, and a transfer takes that buffer from every
// other view. So the views of a buffer are given a new one, with only the span that they cover.
import { FEW, type Survey } from './survey.js';

/** The pool behind small Buffers is no larger. On Node 26 it is 64 KiB, and some padding. */
const SMALL_BYTES = 2 ** 16 + 2 ** 10;
const MOSTLY = 0.75;

/** The new buffer, and where in the old one it begins. */
export type Cuts = Map<unknown, { bytes: ArrayBuffer; start: number }>;

/** Cutting means copying all that holds the views, so in much data it has to be worth that. */
export function cutBuffers({ spans, count }: Survey, transferred: ReadonlySet<unknown>): Cuts {
  const cuts: Cuts = new Map();
  for (const [buffer, span] of spans) {
    const { byteLength } = buffer;
    // Each view has to stay aligned.
    const start = span.start - (span.start % span.unit);
    const length = span.end - start;
    if (length >= byteLength || Reflect.get(buffer, 'resizable')) continue;
    const isWasteful = byteLength > SMALL_BYTES && length < MOSTLY * byteLength;
    if (isWasteful || count <= FEW || transferred.has(buffer))
      cuts.set(buffer, { bytes: buffer.slice(start, span.end), start });
  }
  return cuts;
}

/** The same view of the new buffer, if there is one. */
export function moveView(view: ArrayBufferView, cuts: Cuts): ArrayBufferView {
  const cut = cuts.get(view.buffer);
  if (!cut) return view;
  const { BYTES_PER_ELEMENT: unit = 1 } = view as Partial<Uint8Array>;
  const offset = view.byteOffset - cut.start;
  // The survey leaves out what is in a named property of a long array.
  if (offset < 0 || offset % unit !== 0 || offset + view.byteLength > cut.bytes.byteLength)
    return view;
  if (Buffer.isBuffer(view)) return Buffer.from(cut.bytes, offset, view.byteLength);
  // The tag names the built-in type, also for a subclass or a view from another context.
  const tag = Reflect.get(view, Symbol.toStringTag) as string;
  const View = Reflect.get(globalThis, tag) as typeof DataView;
  return new View(cut.bytes, offset, view.byteLength / unit);
}
