// 8-bit codes, stored as four slices of 2 bits from the highest down, so that any leading bits are a coarser rounding of
// the same weights. Each run of `groupSize` weights in a row has a float16 step and zero point, those of its first slice.

import { z } from 'zod';
import { storedHalves } from '../../formats/weights/stored-tensor.js';
import type { Grid } from '../../tensor/quantized/integer-matrix.js';
import { rangeOf } from '../../tensor/values.js';
import { StoredParts } from '../layer/stored-parts.js';
import { readCodes, storedCodes } from './bit-stream.js';
import { encodedWeights, type LayerWeights, type WeightFormat } from './format.js';
import { forEachRun, runsShape } from './runs.js';
import { asHalves } from './whole-numbers.js';

export const SLICE_BITS = 2;
export const ALL_BITS = 8;
/** The width that each slice completes. */
export const SLICE_ENDS = [2, 4, 6, 8];
export const FIRST_LEVELS = 2 ** SLICE_BITS;
export const SMALLEST_STEP = 1e-5;

export interface SliceGrids {
  readonly steps: Float32Array;
  readonly zeros: Float32Array;
}

export interface Slices extends SliceGrids {
  readonly codes: Uint8Array;
}

/** Of each run, with 0 among its weights. */
export function runRanges(weights: Float32Array, grid: Grid): [lows: Float32Array, highs: Float32Array] {
  const [rows, runs] = runsShape(grid);
  const [lows, highs] = [new Float32Array(rows * runs), new Float32Array(rows * runs)];
  forEachRun(grid, (run, start, end) => {
    [lows[run], highs[run]] = rangeOf(weights, start, end);
  });
  return [lows, highs];
}

/** The first slice's bins tile each range. */
export function gridsOver(lows: Float32Array, highs: Float32Array): SliceGrids {
  const steps = asHalves(lows.map((low, run) => Math.max(SMALLEST_STEP, (highs[run] - low) / FIRST_LEVELS)));
  return { steps, zeros: asHalves(lows.map((low, run) => -low / steps[run])) };
}

export function sliceUp(weights: Float32Array, grid: Grid, { steps, zeros }: SliceGrids): Slices {
  const [codes, levels] = [new Uint8Array(weights.length), 2 ** ALL_BITS];
  forEachRun(grid, (run, start, end) => {
    for (let at = start; at < end; at++) {
      const bin = Math.floor((levels / FIRST_LEVELS) * (weights[at] / steps[run] + zeros[run]));
      codes[at] = Math.min(levels - 1, Math.max(0, bin));
    }
  });
  return { codes, steps, zeros };
}

/** The weights that the leading `bits` bits stand for. */
export function valuesAt({ codes, steps, zeros }: Slices, grid: Grid, bits: number): Float32Array {
  const [values, bin] = [new Float32Array(codes.length), FIRST_LEVELS / 2 ** bits];
  forEachRun(grid, (run, start, end) => {
    for (let at = start; at < end; at++)
      values[at] = steps[run] * (bin * ((codes[at] >> (ALL_BITS - bits)) + 0.5) - zeros[run]);
  });
  return values;
}

function readSlices(grid: Grid, parts: StoredParts): Slices {
  if (grid.bits < SLICE_BITS) parts.refuse(`cannot run its slices at ${grid.bits} bits`);
  const planes = SLICE_ENDS.map((_, at) =>
    readCodes(parts, `slice${at + 1}`, grid.rows * grid.taps * grid.channels, SLICE_BITS),
  );
  const codes = planes.reduce((high, low) => high.map((code, at) => (code << SLICE_BITS) | low[at]));
  const [steps, zeros] = ['steps', 'zeros'].map((name) => parts.floats(name, 'F16', runsShape(grid)));
  return { codes, steps, zeros };
}

/** A layer's `weightBits` is the width that it runs at unless it is asked for another. */
export const slicesFormat: WeightFormat = {
  kind: 'slices',
  settings: z.strictObject({}),
  decode: (grid, _, parts) => valuesAt(readSlices(grid, parts), grid, grid.bits),
};

export function sliceWeights({ codes, steps, zeros }: Slices, grid: Grid): LayerWeights {
  const planes = SLICE_ENDS.map((end, at) => {
    const digits = codes.map((code) => (code >> (ALL_BITS - end)) % FIRST_LEVELS);
    return [`slice${at + 1}`, storedCodes(digits, SLICE_BITS)];
  });
  const grids = { steps: storedHalves(steps, runsShape(grid)), zeros: storedHalves(zeros, runsShape(grid)) };
  return encodedWeights(slicesFormat, grid, {}, { ...Object.fromEntries(planes), ...grids });
}

/** The inverse of `sliceWeights`. Undefined for weights in any other format. */
export function slicesOf({ encoded }: LayerWeights, grid: Grid): Slices | undefined {
  const { kind } = slicesFormat;
  return encoded?.format.kind === kind ? readSlices(grid, new StoredParts(kind, encoded.tensors)) : undefined;
}
