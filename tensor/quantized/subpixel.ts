// Doubling by repetition and then a 3×3 convolution is exactly four 2×2 convolutions of the small image, one for each
// pixel of a 2×2 cell: 4 multiplications where there were 9.
import { type Epilogue, integerProduct } from '../product.js';
import type { Codes } from '../prologue.js';
import { squareWindow } from '../spatial/window.js';
import { Tensor } from '../tensor.js';
import {
  dequantize,
  fitGrid,
  type IntegerMatrix,
  type PackedIntegers,
  packIntegers,
  roundToGrid,
} from './integer-matrix.js';

const TWO_BY_TWO = squareWindow(2);

/** [rows][9 taps][channels] to [rows][4 taps][channels]. Taps that fall on one pixel of the small image are summed. */
export function phaseWeights(weights: Float32Array, channels: number, phase: number): Float32Array {
  const merged = new Float32Array((weights.length / 9) * 4);
  const along = (tap: number, offset: number): number => (tap + 1 - offset) >> 1;
  for (let line = 0; line < weights.length / channels; line++) {
    const tap = 2 * along(Math.floor((line % 9) / 3), phase >> 1) + along(line % 3, phase & 1);
    const [from, to] = [line * channels, (4 * Math.floor(line / 9) + tap) * channels];
    for (let channel = 0; channel < channels; channel++) merged[to + channel] += weights[from + channel];
  }
  return merged;
}

/** A sum of codes does not fit a byte, so each phase is rounded afresh, to 8 bits. */
export function packPhases(matrix: IntegerMatrix): PackedIntegers[] {
  const [weights, grid] = [dequantize(matrix), { ...matrix.grid, taps: 4, groupSize: 0, bits: 8 }];
  return [0, 1, 2, 3].map((phase) => {
    const merged = phaseWeights(weights, grid.channels, phase);
    return packIntegers(roundToGrid(merged, grid, fitGrid(merged, grid)));
  });
}

/** `x` is the small image, with a pixel of padding all round. */
export function subpixelProduct(
  x: Codes,
  phases: readonly PackedIntegers[],
  epilogue: Omit<Epilogue, 'residual' | 'partial'>,
): Tensor {
  const [batch, height, width] = x.shape;
  const out = Tensor.empty([batch, 2 * (height - 2), 2 * (width - 2), phases[0].grid.rows]);
  for (const [phase, weights] of phases.entries()) integerProduct(x, weights, TWO_BY_TWO, epilogue, { out, phase });
  return out;
}
