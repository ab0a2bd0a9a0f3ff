// Two levels: each row is whole numbers times a float16 scale, and each group of those is 4-bit codes with a zero point
// and a whole step, so that they expand to bytes exactly. Without groups there are no steps, and a row has one zero point.

import { z } from 'zod';
import { storedBytes, storedHalves } from '../../formats/weights/stored-tensor.js';
import type { Grid } from '../../tensor/quantized/integer-matrix.js';
import { rangeOf } from '../../tensor/values.js';
import { readCodes, storedCodes } from './bit-stream.js';
import { encodedWeights, type LayerWeights, type WeightFormat } from './format.js';
import { forEachRun, runsShape } from './runs.js';
import { asHalves, wholeNumbers } from './whole-numbers.js';

const BITS = 4;
const TOP = 15;
/** The second level can add half a step to a number, and the sum must still fit a byte. */
const PROTECTIVE_RANGE = 119;
const SMALLEST_HALF = 2 ** -24;

export interface Progressive {
  readonly codes: Uint8Array;
  /** For each group. */
  readonly zeros: Uint8Array;
  readonly steps: Uint8Array;
  /** For each row. */
  readonly scales: Float32Array;
}

function clamp(value: number, least: number, most: number): number {
  return Math.min(most, Math.max(least, value));
}

/** The second level, of numbers that are in units of their row's scale. */
export function groupCodes(numbers: Float32Array, grid: Grid): Omit<Progressive, 'scales'> {
  const [rows, runs] = runsShape(grid);
  const [codes, zeros, steps] = [numbers.length, rows * runs, rows * runs].map((length) => new Uint8Array(length));
  forEachRun(grid, (run, start, end) => {
    const [low, high] = rangeOf(numbers, start, end);
    const step = grid.groupSize ? Math.max(1, Math.round((high - low) / TOP)) : 1;
    const zero = clamp(Math.round(-low / step), 0, TOP);
    for (let at = start; at < end; at++) codes[at] = clamp(Math.round(numbers[at] / step + zero), 0, TOP);
    [steps[run], zeros[run]] = [step, zero];
  });
  return { codes, zeros, steps };
}

export function expanded({ codes, zeros, steps }: Omit<Progressive, 'scales'>, grid: Grid): Int16Array {
  const numbers = new Int16Array(codes.length);
  forEachRun(grid, (run, start, end) => {
    for (let at = start; at < end; at++) numbers[at] = (codes[at] - zeros[run]) * steps[run];
  });
  return numbers;
}

export function progressiveValues(rounded: Progressive, grid: Grid): Float32Array {
  const [values, depth] = [new Float32Array(expanded(rounded, grid)), grid.taps * grid.channels];
  for (const [row, scale] of rounded.scales.entries()) {
    for (let at = row * depth; at < (row + 1) * depth; at++) values[at] *= scale;
  }
  return values;
}

/** Each row is first clipped to its share of its range. */
export function roundProgressively(weights: Float32Array, grid: Grid, shares?: Float32Array): Progressive {
  const depth = grid.taps * grid.channels;
  const ranges = Array.from({ length: grid.rows }, (_, row) =>
    rangeOf(weights, row * depth, (row + 1) * depth).map((end) => end * (shares?.[row] ?? 1)),
  );
  const scaleOf = ([low, high]: number[]): number =>
    Math.max(SMALLEST_HALF, grid.groupSize ? Math.max(-low, high) / PROTECTIVE_RANGE : (high - low) / TOP);
  const [scales, numbers] = [asHalves(Float32Array.from(ranges, scaleOf)), new Float32Array(weights.length)];
  for (const [row, [low, high]] of ranges.entries()) {
    for (let at = row * depth; at < (row + 1) * depth; at++) {
      const units = clamp(weights[at], low, high) / scales[row];
      numbers[at] = clamp(Math.round(units), -PROTECTIVE_RANGE, PROTECTIVE_RANGE);
    }
  }
  return { ...groupCodes(numbers, grid), scales };
}

export const progressiveFormat: WeightFormat = {
  kind: 'progressive',
  settings: z.strictObject({}),
  decode(grid, _, parts) {
    if (grid.bits !== BITS) parts.refuse(`cannot have progressive codes of ${grid.bits} bits`);
    const [rows, runs] = runsShape(grid);
    const numbers = expanded(
      {
        codes: readCodes(parts, 'codes', rows * grid.taps * grid.channels, BITS),
        zeros: readCodes(parts, 'zeros', rows * runs, BITS),
        steps: grid.groupSize ? parts.take('steps', 'U8', [rows, runs]).bytes() : new Uint8Array(rows).fill(1),
      },
      grid,
    );
    const [low, high] = rangeOf(numbers);
    if (low < -128 || high > 127) parts.refuse('has a step that takes its codes beyond a byte');
    return wholeNumbers(numbers, parts.floats('scales', 'F16', [rows]), grid);
  },
};

export function progressiveWeights({ codes, zeros, steps, scales }: Progressive, grid: Grid): LayerWeights {
  const tensors = {
    codes: storedCodes(codes, BITS),
    zeros: storedCodes(zeros, BITS),
    scales: storedHalves(scales, [grid.rows]),
  };
  const grouped = { ...tensors, steps: storedBytes(steps, runsShape(grid)) };
  return encodedWeights(progressiveFormat, grid, {}, grid.groupSize ? grouped : tensors);
}
