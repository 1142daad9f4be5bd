// A clone of a view copies all of the buffer behind it, and a transfer takes that buffer from every
// other view. So the views of a buffer are given a new one, with only the span that they cover.
import { FAR, FEW, type Range, type Span, type Survey } from './survey.js';

/**
 * The pool behind small Buffers is no larger than this. On Node 26 it is 64 KiB, and some padding.
 */
const SMALL_BYTES = 2 ** 16 + 2 ** 10;
const MOSTLY = 0.75;
/** Copying this many unused bytes costs less than another buffer does. */
const NEAR = 2 ** 12;

/** A new buffer, and where in the old one it begins. */
interface Piece {
  bytes: ArrayBuffer;
  start: number;
}

/** For each buffer that was cut, its pieces in order. */
export type Cuts = Map<unknown, Piece[]>;

export interface CutOptions {
  transferred: ReadonlySet<unknown>;
  /** Whether views that are far apart get a buffer each. */
  maySplit: boolean;
}

/**
 * Every object that holds a view of a cut buffer has to be copied too. So in data with many values,
 * a buffer is cut only if it is transferred, or if that saves many bytes.
 */
export function cutBuffers({ spans, count }: Survey, { transferred, maySplit }: CutOptions): Cuts {
  const cuts: Cuts = new Map();
  for (const [buffer, span] of spans) {
    if (span.isPinned || Reflect.get(buffer, 'resizable')) continue;
    const { byteLength } = buffer;
    const ranges = maySplit && span.views ? splitViews(span.views) : [span];
    const length = span.end - alignStart(span);
    const isWasteful = byteLength > SMALL_BYTES && length < MOSTLY * byteLength;
    const isWanted = isWasteful || count <= FEW || transferred.has(buffer);
    if (ranges.length === 1 && !(isWanted && length < byteLength)) continue;
    const pieces = ranges.map((range) => {
      const start = alignStart(range);
      return { bytes: buffer.slice(start, range.end), start };
    });
    cuts.set(buffer, pieces);
  }
  return cuts;
}

/** Whether a buffer that could not be cut has bytes that the application may still need. */
export function isPinnedInPart(buffer: ArrayBuffer, { isPinned, start, end }: Span): boolean {
  return isPinned && end - start < buffer.byteLength;
}

/** The same view of a new buffer, if there is one. */
export function moveView(view: ArrayBufferView, cuts: Cuts): ArrayBufferView {
  const pieces = cuts.get(view.buffer);
  if (!pieces) return view;
  const cut = findPiece(pieces, view.byteOffset);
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

/** Each view has to stay aligned. */
function alignStart({ start, unit }: Range): number {
  return start - (start % unit);
}

/** Smaller gaps can add up too, as they do between the many columns of one table. */
function splitViews(views: Range[]): Range[] {
  const sorted = views.toSorted((a, b) => a.start - b.start);
  return groupViews(sorted, FAR).flatMap((group) =>
    group.unused > FAR ? groupViews(group.views, NEAR) : group,
  );
}

interface Group extends Range {
  views: Range[];
  /** The bytes between its views. */
  unused: number;
}

/** A new group begins after each gap of more than `mostGap` bytes. */
function groupViews(sorted: Range[], mostGap: number): Group[] {
  const groups: Group[] = [];
  for (const view of sorted) {
    const group = groups.at(-1);
    if (!group || view.start - group.end > mostGap) {
      groups.push({ ...view, views: [view], unused: 0 });
      continue;
    }
    group.views.push(view);
    group.unused += Math.max(0, view.start - group.end);
    group.end = Math.max(group.end, view.end);
    group.unit = Math.max(group.unit, view.unit);
  }
  return groups;
}

/** The last piece that begins at or before `offset`, or else the first. */
function findPiece(pieces: Piece[], offset: number): Piece {
  let [low, high] = [0, pieces.length - 1];
  while (low < high) {
    const middle = Math.ceil((low + high) / 2);
    if ((pieces[middle] as Piece).start <= offset) low = middle;
    else high = middle - 1;
  }
  return pieces[low] as Piece;
}
