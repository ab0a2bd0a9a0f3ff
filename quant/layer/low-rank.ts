// A thin float branch beside a layer's integer product. It reads the input before any transform or rounding.

import {
  packNibbles,
  type StoredTensor,
  storedArray,
  storedBytes,
  storedFloats,
  storedHalves,
  toFloat32,
} from '../../formats/weights/stored-tensor.js';
import { binary } from '../../tensor/elementwise.js';
import { concat, lasting, toArray, transposed } from '../../tensor/layout.js';
import { scope } from '../../tensor/memory.js';
import { codesOf, fitGrid, type Grid, roundToGrid } from '../../tensor/quantized/integer-matrix.js';
import { convolve } from '../../tensor/spatial/convolve.js';
import { POINTWISE } from '../../tensor/spatial/window.js';
import { Tensor } from '../../tensor/tensor.js';
import { peakOf } from '../../tensor/values.js';
import { asHalves } from '../weights/whole-numbers.js';
import { type LowRank, type PooledBranch, withoutRepeats, withRepeats } from './pooled-low-rank.js';
import { ANY, StoredParts } from './stored-parts.js';

type Layout = Pick<Grid, 'rows' | 'taps' | 'channels'>;

/** Rows of 4-bit codes, each with its scale. */
export interface NibbleRows {
  readonly codes: Int8Array;
  readonly scales: Float32Array;
}

function inHalves(x: Tensor): Tensor {
  return Tensor.of(asHalves(toArray(x)), x.shape);
}

/** The factors as a file keeps them, in float16. Each pair of vectors is first given equal peaks, to suit its range. */
export function roundedToStorage({ left, right }: LowRank): LowRank {
  const peak = (x: Tensor): number => Math.max(1e-30, peakOf(toArray(x)));
  const rank = right.length(0);
  const balance = Float32Array.from({ length: rank }, (_, at) =>
    Math.sqrt(peak(right.narrow(0, at, 1)) / peak(left.narrow(1, at, 1))),
  );
  return scope(() => ({
    left: inHalves(binary('mul', left, Tensor.of(balance))),
    right: inHalves(binary('div', right, Tensor.of(balance, [rank, 1]))),
  }));
}

/** weight − left · right */
export function withoutLowRank(weight: Float32Array, { left, right }: LowRank): Float32Array {
  const residual = Tensor.of(weight, [left.length(0), right.length(1)]);
  return scope(() => toArray(convolve(binary('mul', left, -1), right.permute([1, 0]), POINTWISE, { residual })));
}

export function sumOfBranches(own: PooledBranch | undefined, added: LowRank | undefined): PooledBranch | undefined {
  if (!own || !added) return own ?? added;
  return scope(() => ({
    left: lasting(concat([own.left, added.left], 1)),
    right: lasting(concat([own.right, added.right], 0)),
  }));
}

/** Each row gets the scale with the least squared error. */
export function toNibbles(matrix: Tensor): NibbleRows {
  const [values, [rows, channels]] = [toArray(matrix), matrix.shape];
  const grid = { rows, taps: 1, channels, groupSize: 0, bits: 4 };
  const rounded = roundToGrid(values, grid, fitGrid(values, grid, true));
  return { codes: codesOf(rounded), scales: rounded.scales };
}

export function fromNibbles({ codes, scales }: NibbleRows): Tensor {
  const length = codes.length / scales.length;
  const values = new Float32Array(codes);
  for (let at = 0; at < values.length; at++) values[at] *= scales[Math.floor(at / length)];
  return Tensor.of(values, [scales.length, length]);
}

function storedNibbles(codes: Int8Array, rows: number): StoredTensor {
  const length = codes.length / rows;
  const width = Math.ceil(length / 2);
  const bytes = new Uint8Array(rows * width);
  for (let row = 0; row < rows; row++)
    bytes.set(
      packNibbles(length, (at) => codes[row * length + at]),
      row * width,
    );
  return storedBytes(bytes, [rows, width]);
}

function readNibbles(parts: StoredParts, name: string, rows: number, length: number): Tensor {
  const width = Math.ceil(length / 2);
  const { bytes } = parts.take(name, 'U8', [rows, width]);
  const padded = Tensor.of(toFloat32({ dtype: 'I4', shape: [rows, 2 * width], bytes }), [rows, 2 * width]);
  return lasting(padded.narrow(1, 0, length));
}

function readNibbleFactors(parts: StoredParts, { rows, taps, channels }: Layout): LowRank {
  const scales = parts.floats('branchScales', 'F32', [ANY]);
  const left = transposed(readNibbles(parts, 'left', scales.length, rows));
  return {
    left: Tensor.of(
      scope(() => toArray(binary('mul', left, Tensor.of(scales)))),
      left.shape,
    ),
    right: readNibbles(parts, 'right', scales.length, taps * channels),
  };
}

/** The right factor only picks the channels out, tap by tap, so their numbers stand for it. */
function readKeptChannels(parts: StoredParts, { rows, taps, channels }: Layout): LowRank {
  const kept = parts.floats('keptChannels', 'I32', [ANY]);
  if (!kept.every((channel, at) => channel > (kept[at - 1] ?? -1) && channel < channels))
    parts.refuse(`keeps channels that do not rise from 0 to ${channels - 1}`);
  const rank = taps * kept.length;
  const left = Tensor.of(parts.floats('left', 'F16', [rows, rank]), [rows, rank]);
  const right = new Float32Array(rank * taps * channels);
  for (let at = 0; at < rank; at++)
    right[(at * taps + Math.floor(at / kept.length)) * channels + kept[at % kept.length]] = 1;
  return { left, right: Tensor.of(right, [rank, taps * channels]) };
}

function readHalves(parts: StoredParts, { rows, taps, channels }: Layout, pooling: number): PooledBranch {
  if (rows % pooling || channels % pooling) parts.refuse(`cannot pool its channels by ${pooling}`);
  const left = parts.floats('left', 'F16', [rows / pooling, ANY]);
  const rank = (left.length * pooling) / rows;
  const shape = [rank, (taps * channels) / pooling];
  const right = Tensor.of(parts.floats('right', 'F16', shape), shape);
  return withRepeats({ left: Tensor.of(left, [rows / pooling, rank]), right }, pooling);
}

export function storeLowRank(branch: PooledBranch | undefined): ReadonlyMap<string, StoredTensor> {
  if (!branch || branch.encoded) return branch?.encoded ?? new Map();
  const factors = Object.entries(withoutRepeats(branch));
  return new Map(factors.map(([side, factor]) => [side, storedHalves(toArray(factor), factor.shape)]));
}

export function storedRank(tensors: ReadonlyMap<string, StoredTensor>): number | undefined {
  return tensors.get('right')?.shape[0] ?? tensors.get('left')?.shape[1];
}

/** A layer's branch, if it has one. Its tensors tell the form: float16 factors, 4-bit ones, or whole input channels. */
export function readLowRank(parts: StoredParts, layout: Layout, pooling?: number): PooledBranch | undefined {
  const asEncoded = (read: typeof readNibbleFactors): LowRank => {
    const [factors, encoded] = parts.taking(() => read(parts, layout));
    return { ...factors, encoded };
  };
  if (pooling) return readHalves(parts, layout, pooling);
  if (parts.has('branchScales')) return asEncoded(readNibbleFactors);
  if (parts.has('keptChannels')) return asEncoded(readKeptChannels);
  return parts.has('left') ? readHalves(parts, layout, 1) : undefined;
}

function asLoaded(layout: Layout, tensors: Record<string, StoredTensor>): LowRank {
  return readLowRank(new StoredParts('its branch', new Map(Object.entries(tensors))), layout) as LowRank;
}

/** A branch of 4-bit factors, from the columns of the left one and the rows of the right one. */
export function nibbleBranch(left: NibbleRows, right: NibbleRows): LowRank {
  const rank = left.scales.length;
  return asLoaded(
    { rows: left.codes.length / rank, taps: 1, channels: right.codes.length / rank },
    {
      left: storedNibbles(left.codes, rank),
      right: storedNibbles(right.codes, rank),
      branchScales: storedFloats(
        left.scales.map((scale, at) => scale * right.scales[at]),
        [rank],
      ),
    },
  );
}

/** A branch that holds, in float16, all of `weight` that meets the `kept` input channels. They are in rising order. */
export function channelBranch(weight: Float32Array, layout: Layout, kept: readonly number[]): LowRank {
  const { rows, taps, channels } = layout;
  const left = Float32Array.from(
    { length: rows * taps * kept.length },
    (_, at) => weight[Math.floor(at / kept.length) * channels + kept[at % kept.length]],
  );
  return asLoaded(layout, {
    left: storedHalves(left, [rows, taps * kept.length]),
    keptChannels: storedArray('I32', Int32Array.from(kept), [kept.length]),
  });
}
