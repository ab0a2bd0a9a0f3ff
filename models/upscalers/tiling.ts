// Enlarges a picture of any size through overlapping tiles. A tile's rim, which saw the padding, is thrown away, and
// neighbours are cross-faded inside what is left of their overlap.
import { toArray } from '../../tensor/layout.js';
import type { Tensor } from '../../tensor/tensor.js';

const WIDEST_OVERLAP = 48;

/** A stretch of one axis, in input pixels. */
export interface Span {
  readonly start: number;
  readonly length: number;
}

export interface TilePlan {
  readonly height: number;
  readonly width: number;
  readonly channels: number;
  readonly scale: number;
  /** The largest height and width. */
  readonly tile: readonly [number, number];
}

function overlapOf(side: number): number {
  return Math.min(WIDEST_OVERLAP, Math.floor(side / 2));
}

/** As few tiles as cover the axis, of near equal lengths, so that the last is no sliver. */
function spansAlong(length: number, side: number): Span[] {
  if (length <= side) return [{ start: 0, length }];
  const overlap = overlapOf(side);
  const count = Math.ceil((length - overlap) / (side - overlap));
  const startOf = (index: number): number => Math.ceil((index * (length - overlap)) / count);
  return Array.from({ length: count }, (_, index) => ({
    start: startOf(index),
    length: startOf(index + 1) + overlap - startOf(index),
  }));
}

/** A tile's share of each of its output pixels along one axis. The shares of all tiles add up to 1. */
function sharesOf(spans: readonly Span[], index: number, side: number, scale: number): Float32Array {
  const [overlap, length] = [overlapOf(side) * scale, spans[index].length * scale];
  const risen = (position: number): number => Math.max(0, Math.min(1, (3 * (position + 0.5)) / overlap - 1));
  return Float32Array.from(
    { length },
    (_, at) => (index > 0 ? risen(at) : 1) - (index + 1 < spans.length ? risen(at - length + overlap) : 0),
  );
}

/**
 * Yields the output's rows from the top, channels last, a band at a time, so it never holds the whole picture in floats.
 * `enlarge` also learns what share of the tiles came before.
 */
export async function* enlargeTiled(
  { height, width, channels, scale, tile }: TilePlan,
  enlarge: (rows: Span, columns: Span, done: number) => Promise<Tensor>,
): AsyncGenerator<Float32Array> {
  const [down, across] = [spansAlong(height, tile[0]), spansAlong(width, tile[1])];
  const rowLength = width * scale * channels;
  let unfinished = new Float32Array(0);
  for (const [row, rows] of down.entries()) {
    const band = new Float32Array(rows.length * scale * rowLength);
    band.set(unfinished);
    const rowShares = sharesOf(down, row, tile[0], scale);
    for (const [column, columns] of across.entries()) {
      const large = await enlarge(rows, columns, (row + column / across.length) / down.length);
      const [values, shares] = [large.isDense ? large.data : toArray(large), sharesOf(across, column, tile[1], scale)];
      for (let y = 0, from = 0; y < rowShares.length; y++) {
        for (let x = 0, to = y * rowLength + columns.start * scale * channels; x < shares.length; x++) {
          const share = rowShares[y] * shares[x];
          for (let channel = 0; channel < channels; channel++) band[to++] += share * values[from++];
        }
      }
    }
    const finished = ((down[row + 1]?.start ?? height) - rows.start) * scale * rowLength;
    yield band.subarray(0, finished);
    unfinished = band.subarray(finished);
  }
}
