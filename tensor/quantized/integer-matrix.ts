import { LANES, type Options, QUAD } from '../../kernels/binding.js';
import { native } from '../../kernels/runtime.js';
import { allocateLasting, withHugePages } from '../memory.js';
import { roundUp } from '../prologue.js';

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
  const codes = withHugePages(new Int8Array(weights.length));
  for (const block of blocks ?? [undefined]) {
    const options = { ...grid, turns: block?.order.length ?? grid.taps * grid.channels };
    native().roundToGrid(options, weights, steps.scales, steps.multipliers, codes, block?.order, block?.matrix);
  }
  return fromCodes(codes, grid, steps);
}

export function codesOf({ grid: { rows, taps, channels, bits }, stream }: IntegerMatrix): Int8Array {
  const codes = new Int8Array(rows * taps * channels);
  for (let index = 0, byte = 0, held = 0, count = 0; index < codes.length; index++, held >>= bits, count -= bits) {
    if (count < bits) {
      held |= stream[byte++] << count;
      count += 8;
    }
    codes[index] = (held << (32 - bits)) >> (32 - bits);
  }
  return codes;
}

export function dequantize(matrix: IntegerMatrix): Float32Array {
  const { grid, scales, multipliers } = matrix;
  const { rows, taps, channels } = grid;
  const [codes, groupSize] = [codesOf(matrix), grid.groupSize || channels];
  const weights = new Float32Array(codes.length);
  for (let line = 0, group = 0; line < rows * taps; line++) {
    for (let start = 0; start < channels; start += groupSize, group++) {
      const step = (grid.groupSize ? multipliers[group] : 1) * scales[Math.floor(line / taps)];
      const end = line * channels + Math.min(channels, start + groupSize);
      for (let index = line * channels + start; index < end; index++) weights[index] = codes[index] * step;
    }
  }
  return weights;
}

/** The matrix cut into runs of `size` channels, a multiple of 4. A group that a cut passes through becomes several. */
export function sliceChannels(matrix: IntegerMatrix, size: number): IntegerMatrix[] {
  const { grid, scales } = matrix;
  if (size >= grid.channels) return [matrix];
  const divisor = (a: number, b: number): number => (b === 0 ? a : divisor(b, a % b));
  const [codes, lines, groupsPerLine] = [codesOf(matrix), grid.rows * grid.taps, groupsPerRow(grid) / grid.taps];
  const groupSize = grid.groupSize && divisor(size, grid.groupSize);
  return Array.from({ length: Math.ceil(grid.channels / size) }, (_, slice) => {
    const [start, channels] = [slice * size, Math.min(size, grid.channels - slice * size)];
    const groups = groupSize && Math.ceil(channels / groupSize);
    const [own, multipliers] = [new Int8Array(lines * channels), new Int8Array(lines * groups)];
    for (let line = 0; line < lines; line++) {
      own.set(codes.subarray(line * grid.channels + start, line * grid.channels + start + channels), line * channels);
      for (let group = 0; group < groups; group++) {
        const source = Math.floor((start + group * groupSize) / grid.groupSize);
        multipliers[line * groups + group] = matrix.multipliers[line * groupsPerLine + source];
      }
    }
    return fromCodes(own, { ...grid, channels, groupSize }, { scales, multipliers });
  });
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
