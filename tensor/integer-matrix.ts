import { LANES, type Options, QUAD } from '../kernels/binding.js';
import { native } from '../kernels/runtime.js';
import { allocateLasting } from './memory.js';
import { roundUp } from './stage.js';

/**
 * The layout of a [rows][taps][channels] matrix of signed `bits`-bit codes. Each tap's channels are cut into groups
 * of `groupSize`, a multiple of 4, and the last may be short. A size of 0 means no groups, which 8 bits require.
 */
export type Grid = Options<'packCodes'>;

/**
 * weight = code * multiplier[row, group] * scale[row]. A code times its multiplier fits a signed byte, so a product
 * needs no float arithmetic until its sum is complete.
 */
export interface GridSteps {
  readonly scales: Float32Array;
  /** Empty without groups. */
  readonly multipliers: Int8Array;
}

export interface IntegerMatrix extends GridSteps {
  readonly grid: Grid;
  /** Two's-complement codes, `bits` bits each, lowest bit first. */
  readonly stream: Uint8Array;
}

/** What `integerProduct` reads. Codes of up to 4 bits stay nibbles; wider ones become bytes. */
export interface PackedIntegers {
  readonly grid: Grid;
  readonly data: Uint8Array;
  readonly multipliers: Int8Array;
  readonly sums: Int32Array;
  readonly scales: Float32Array;
  /** The largest magnitude in `data`, which tells a CPU without VNNI how long it can sum in 16 bits. */
  readonly largest: number;
}

/** Column `order[i]` is rounded i-th, after adding matrix[i][j] times the error of column `order[j]` for all j < i. */
export interface Feedback {
  readonly order: Int32Array;
  readonly matrix: Float32Array;
}

export function groupsPerRow({ taps, channels, groupSize }: Grid): number {
  return groupSize ? taps * Math.ceil(channels / groupSize) : 0;
}

export function streamBytes({ rows, taps, channels, bits }: Grid): number {
  return Math.ceil((rows * taps * channels * bits) / 8);
}

/**
 * Chooses the steps. Plainly, they are the smallest that clip nothing. With `search`, they have the least squared
 * error, weighted by each column's `importance`.
 */
export function fitGrid(weights: Float32Array, grid: Grid, search = false, importance?: Float32Array): GridSteps {
  const steps = { scales: new Float32Array(grid.rows), multipliers: new Int8Array(grid.rows * groupsPerRow(grid)) };
  native().fitGrid({ ...grid, search: search ? 1 : 0 }, weights, steps.scales, steps.multipliers, importance);
  return steps;
}

export function fromCodes(codes: Int8Array, grid: Grid, { scales, multipliers }: GridSteps): IntegerMatrix {
  const stream = new Uint8Array(streamBytes(grid));
  native().writeCodes({ count: codes.length, bits: grid.bits }, codes, stream);
  return { grid, stream, scales, multipliers };
}

/** Rounds to the nearest code, or with error feedback within each of `blocks`, which together cover the columns. */
export function roundToGrid(
  weights: Float32Array,
  grid: Grid,
  steps: GridSteps,
  blocks?: Iterable<Feedback>,
): IntegerMatrix {
  const codes = new Int8Array(weights.length);
  for (const block of blocks ?? [undefined]) {
    const options = { ...grid, turns: block?.order.length ?? grid.taps * grid.channels };
    native().roundToGrid(options, weights, steps.scales, steps.multipliers, codes, block?.order, block?.matrix);
  }
  return fromCodes(codes, grid, steps);
}

export function dequantize({ grid, stream, scales, multipliers }: IntegerMatrix): Float32Array {
  const { rows, taps, channels, groupSize, bits } = grid;
  const weights = new Float32Array(rows * taps * channels);
  const groupsPerTap = groupsPerRow(grid) / taps;
  for (let line = 0, index = 0; line < rows * taps; line++) {
    const scale = scales[Math.floor(line / taps)];
    for (let channel = 0; channel < channels; channel++, index++) {
      const byte = Math.floor((index * bits) / 8);
      const pair = stream[byte] | ((byte + 1 < stream.length ? stream[byte + 1] : 0) << 8);
      const code = (pair << (32 - bits - ((index * bits) % 8))) >> (32 - bits);
      const multiplier = groupSize ? multipliers[line * groupsPerTap + Math.floor(channel / groupSize)] : 1;
      weights[index] = code * multiplier * scale;
    }
  }
  return weights;
}

export function packIntegers({ grid, stream, scales, multipliers }: IntegerMatrix): PackedIntegers {
  const columns = roundUp(grid.rows, LANES);
  const nibbles = grid.bits <= 4;
  const packed = {
    grid,
    data: allocateLasting(Uint8Array, (columns * grid.taps * roundUp(grid.channels, QUAD)) / (nibbles ? 2 : 1)),
    multipliers: new Int8Array(nibbles ? columns * (groupsPerRow(grid) || grid.taps) : 0),
    sums: allocateLasting(Int32Array, columns),
    scales: allocateLasting(Float32Array, columns),
    largest: 2 ** (grid.bits - 1) * (nibbles ? 1 : multipliers.reduce((most, m) => Math.max(most, Math.abs(m)), 1)),
  };
  packed.scales.set(scales);
  native().packCodes(grid, stream, multipliers, packed.data, packed.multipliers, packed.sums);
  return packed;
}
