// Takes a picture of any size through a network in overlapping tiles. Seams are blended by one of two rules, since each
// decides its pictures' bits: diffusers' for an autoencoder, and for an upscaler one that throws each tile's rim away.
import { binary, copyInto } from '../tensor/elementwise.js';
import { toArray } from '../tensor/layout.js';
import { release, scope } from '../tensor/memory.js';
import { Tensor } from '../tensor/tensor.js';

/** An autoencoder's neighbouring tiles share one part in this many. */
export const OVERLAP_DIVISOR = 4;
const WIDEST_OVERLAP = 48;

/** A stretch of one axis, in input pixels. */
export interface Span {
  readonly start: number;
  readonly length: number;
}

export interface Tiling {
  /** A tile's side before and after the mapping. Both are multiples of OVERLAP_DIVISOR. */
  readonly inputSide: number;
  readonly outputSide: number;
  readonly outputChannels: number;
}

export interface TilePlan {
  readonly height: number;
  readonly width: number;
  readonly channels: number;
  readonly scale: number;
  /** The largest height and width. */
  readonly tile: readonly [number, number];
}

interface Tile {
  readonly rows: Span;
  readonly columns: Span;
  /** Its place among the tiles. */
  readonly row: number;
  readonly column: number;
}

/** Each row of tiles, from the top. */
function tileRows(down: readonly Span[], across: readonly Span[]): Tile[][] {
  return down.map((rows, row) => across.map((columns, column) => ({ rows, columns, row, column })));
}

/** A tile at every stride, the last ones cut short. */
function stridedSpans(length: number, side: number, stride: number): Span[] {
  return Array.from({ length: Math.ceil(length / stride) }, (_, index) => ({
    start: index * stride,
    length: Math.min(side, length - index * stride),
  }));
}

/** The square of a channels-last image from a corner on, cut short at the image's edges. */
function square(image: Tensor, top: number, left: number, side: number): Tensor {
  const [, height, width] = image.shape;
  return image.narrow(1, top, Math.min(side, height - top)).narrow(2, left, Math.min(side, width - left));
}

/** Fades the start of `tile` in from the end of the tile before it along `axis`, in place. */
function fadeIn(tile: Tensor, before: Tensor, axis: 1 | 2, overlap: number): void {
  const length = Math.min(overlap, before.length(axis), tile.length(axis));
  const [from, to] = [before.narrow(axis, before.length(axis) - length, length), tile.narrow(axis, 0, length)];
  const ramp = Float32Array.from({ length }, (_, index) => index / length);
  scope(() => {
    const weights = Tensor.of(ramp, [1, 1, 1, 1].with(axis, length));
    copyInto(to, binary('add', from, binary('mul', binary('sub', to, from), weights)));
  });
}

/** Maps a channels-last image tile by tile and blends the seams as diffusers does, holding two rows of tiles at most. */
export function mapTiled(image: Tensor, tiling: Tiling, map: (tile: Tensor) => Tensor): Tensor {
  const { inputSide, outputSide, outputChannels } = tiling;
  const [batch, height, width] = image.shape;
  const scaled = (length: number): number => (length * outputSide) / inputSide;
  const stride = inputSide - inputSide / OVERLAP_DIVISOR;
  const overlap = outputSide / OVERLAP_DIVISOR;
  const out = Tensor.empty([batch, scaled(height), scaled(width), outputChannels]);
  let above: Tensor[] = [];
  for (const tiles of tileRows(stridedSpans(height, inputSide, stride), stridedSpans(width, inputSide, stride))) {
    const row: Tensor[] = [];
    for (const { rows, columns, column } of tiles) {
      const [top, left] = [rows.start, columns.start];
      const tile = scope(() => map(image.narrow(1, top, rows.length).narrow(2, left, columns.length)));
      if (top > 0) fadeIn(tile, above[column], 1, overlap);
      if (left > 0) fadeIn(tile, row[column - 1], 2, overlap);
      copyInto(square(out, scaled(top), scaled(left), scaled(stride)), square(tile, 0, 0, scaled(stride)));
      row.push(tile);
    }
    for (const tile of above) release(tile);
    above = row;
  }
  return out;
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
  for (const tiles of tileRows(down, across)) {
    const [{ row, rows }] = tiles;
    const band = new Float32Array(rows.length * scale * rowLength);
    band.set(unfinished);
    const rowShares = sharesOf(down, row, tile[0], scale);
    for (const { column, columns } of tiles) {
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
