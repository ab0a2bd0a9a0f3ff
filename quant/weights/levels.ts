// Evenly spaced levels around zero, times a float16 unit for each row or for the whole layer.
import { z } from 'zod';
import { type StoredTensor, storedBytes, storedHalves } from '../../formats/weights/stored-tensor.js';
import type { Grid } from '../../tensor/quantized/integer-matrix.js';
import type { StoredParts } from '../layer/stored-parts.js';
import { readCodes, storedCodes } from './bit-stream.js';
import { encodedWeights, type LayerWeights, type WeightFormat } from './format.js';
import { wholeNumbers } from './whole-numbers.js';

const TRITS_A_BYTE = 5;

const settings = z.strictObject({
  /** The levels are the odd numbers, so that none is zero. */
  odd: z.boolean(),
  /** One unit for all rows. */
  shared: z.boolean(),
});

export type LevelSettings = z.output<typeof settings>;

/** Code c stands for lowest + spacing * c units. */
export interface Ladder {
  readonly count: number;
  readonly lowest: number;
  readonly spacing: number;
}

export function ladderOf(bits: number, odd: boolean): Ladder {
  const count = Math.round(2 ** bits);
  return odd ? { count, lowest: 1 - count, spacing: 2 } : { count, lowest: -Math.floor(count / 2), spacing: 1 };
}

/** The code of the level nearest to a number of units. A tie goes up. */
export function nearestCode(units: number, { count, lowest, spacing }: Ladder): number {
  const code = Math.floor((units - lowest) / spacing + 0.5);
  // Clamps without a branch, which at few bits would be mispredicted for every other weight.
  return (Math.abs(code) - Math.abs(code - count + 1) + count - 1) / 2;
}

/** `units` has one for each row, or one for all. A unit of 0 belongs to a row of zeros. */
export function nearestCodes(weights: Float32Array, units: Float32Array, ladder: Ladder): Uint8Array {
  const [codes, span] = [new Uint8Array(weights.length), weights.length / units.length];
  for (const [row, unit] of units.entries()) {
    for (let at = row * span; at < (row + 1) * span; at++) codes[at] = nearestCode(unit && weights[at] / unit, ladder);
  }
  return codes;
}

export function levelValues(codes: Uint8Array, units: Float32Array, { lowest, spacing }: Ladder): Float32Array {
  const [values, span] = [new Float32Array(codes.length), codes.length / units.length];
  for (const [row, unit] of units.entries()) {
    for (let at = row * span; at < (row + 1) * span; at++) values[at] = (lowest + spacing * codes[at]) * unit;
  }
  return values;
}

function storedTrits(codes: Uint8Array): StoredTensor {
  const bytes = new Uint8Array(Math.ceil(codes.length / TRITS_A_BYTE));
  for (let at = codes.length - 1; at >= 0; at--) {
    const byte = Math.floor(at / TRITS_A_BYTE);
    bytes[byte] = 3 * bytes[byte] + codes[at];
  }
  return storedBytes(bytes, [bytes.length]);
}

function readTrits(parts: StoredParts, length: number): Uint8Array {
  const bytes = parts.take('codes', 'U8', [Math.ceil(length / TRITS_A_BYTE)]).bytes();
  if (bytes.some((byte) => byte >= 3 ** TRITS_A_BYTE)) parts.refuse('has a byte that is not five ternary codes');
  const codes = new Uint8Array(length);
  for (let at = 0, held = 0; at < length; at++, held = Math.floor(held / 3)) {
    if (at % TRITS_A_BYTE === 0) held = bytes[at / TRITS_A_BYTE];
    codes[at] = held % 3;
  }
  return codes;
}

export const levelsFormat: WeightFormat<LevelSettings> = {
  kind: 'levels',
  settings,
  decode(grid, { odd, shared }, parts) {
    const [{ count, lowest, spacing }, length] = [ladderOf(grid.bits, odd), grid.rows * grid.taps * grid.channels];
    const codes = count === 3 ? readTrits(parts, length) : readCodes(parts, 'codes', length, grid.bits);
    const units = parts.floats('units', 'F16', [shared ? 1 : grid.rows]);
    const numbers = new Int16Array(codes).map((code) => lowest + spacing * code);
    return wholeNumbers(numbers, shared ? new Float32Array(grid.rows).fill(units[0]) : units, grid);
  },
};

export function levelWeights(grid: Grid, odd: boolean, codes: Uint8Array, units: Float32Array): LayerWeights {
  return encodedWeights(
    levelsFormat,
    grid,
    { odd, shared: units.length !== grid.rows },
    {
      codes: Number.isInteger(grid.bits) ? storedCodes(codes, grid.bits) : storedTrits(codes),
      units: storedHalves(units, [units.length]),
    },
  );
}
