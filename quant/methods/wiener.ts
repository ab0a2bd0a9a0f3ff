// Refits a layer's weights to its rounded input, and then rounds them as GPTQ does. Neighbouring pixels and channels
// are alike while their rounding errors are not, so weights that spread over them average the errors away: with H the
// input's second moments and D the errors' variances, the best are W H (H + D)⁻¹, Wiener's filter.

import { z } from 'zod';
import { duringCall } from '../../models/call.js';
import { binary } from '../../tensor/elementwise.js';
import { reshape, toArray } from '../../tensor/layout.js';
import { choleskyInPlace } from '../../tensor/linalg/gram.js';
import { scope } from '../../tensor/memory.js';
import { fitGrid, roundToGrid } from '../../tensor/quantized/integer-matrix.js';
import { reduce } from '../../tensor/reduction.js';
import { tapsOf } from '../../tensor/spatial/window.js';
import { Tensor } from '../../tensor/tensor.js';
import { sumOf } from '../../tensor/values.js';
import { BLOCK_SIZE, channelRanges, type MomentBlock, SAMPLED_ROWS, usualMoments } from '../calibration/hessian.js';
import { EvenPicker } from '../calibration/subsample.js';
import { feedbacksOf, importanceOf } from '../fitting/error-feedback.js';
import { type LayerState, weightToRound } from '../layer/layer-state.js';
import type { LayerMethod } from '../method.js';

/** Activation quantizers fit themselves to whole samples, so this many are kept to measure their errors on. */
const KEPT_SAMPLES = 8;

/** Keeps H + D invertible in float32, as a share of its mean diagonal. */
const FLOOR = 1e-5;

const options = z.strictObject({
  /** Multiplies the measured variances. */
  strength: z.number().min(0).max(100).default(1),
  /** As for `gptq`. */
  damping: z.number().min(0).max(100).default(0.0001),
  clip: z.boolean().default(false),
});

/** Each channel's mean squared rounding error. */
function errorVariances({ activations, definition: { inputs } }: LayerState, samples: readonly Tensor[]): Float32Array {
  const [variances, rows] = [new Float32Array(inputs), sumOf(samples, ({ size }) => size / inputs)];
  for (const x of samples) {
    scope(() => {
      const errors = reshape(binary('sub', activations.simulate(x), x), [-1, inputs]);
      const { data } = reduce('sum', binary('mul', errors, errors), [0]);
      for (let channel = 0; channel < inputs; channel++) variances[channel] += data[channel] / rows;
    });
  }
  return variances;
}

/** Solves L Lᵀ y = b in place. */
function solve({ data: lower, shape: [size] }: Tensor, b: Float64Array): void {
  for (let i = 0; i < size; i++) {
    let sum = b[i];
    for (let j = 0; j < i; j++) sum -= lower[i * size + j] * b[j];
    b[i] = sum / lower[i * size + i];
  }
  for (let i = size - 1; i >= 0; i--) {
    b[i] /= lower[i * size + i];
    for (let j = 0, value = b[i]; j < i; j++) b[j] -= lower[i * size + j] * value;
  }
}

/** Adds `noise` to the block's diagonal, and takes W D (H + D)⁻¹ from its columns of `weight`. */
function refit(weight: Float32Array, rows: number, { columns, gram }: MomentBlock, noise: Float64Array): void {
  const diagonal = (at: number): number => at * (columns.length + 1);
  const floor = (FLOOR * columns.reduce((sum, _, at) => sum + gram.data[diagonal(at)], 0)) / columns.length;
  const factor = Tensor.of(gram.data.slice(), gram.shape);
  for (const [at, variance] of noise.entries()) {
    gram.data[diagonal(at)] += variance;
    factor.data[diagonal(at)] += variance + floor;
  }
  // An input that was always zero says nothing about better weights.
  if (!choleskyInPlace(factor)) return;
  for (let start = 0; start < weight.length; start += weight.length / rows) {
    const change = noise.map((variance, at) => variance * weight[start + columns[at]]);
    solve(factor, change);
    for (const [at, column] of columns.entries()) weight[start + column] -= change[at];
  }
}

export const wiener: LayerMethod<z.output<typeof options>> = {
  kind: 'weights',
  options,
  calibrates: true,

  cost({ definition, samples, rows }) {
    const { inputs, outputs, window } = definition;
    const sizes = channelRanges(definition, BLOCK_SIZE).map(({ channels }) => channels * tapsOf(window));
    const total = (power: number): number => sumOf(sizes, (size) => size ** power);
    const kept = Math.min(1, KEPT_SAMPLES / samples) * rows * inputs * window.stride[0] * window.stride[1];
    return {
      bytes: Float32Array.BYTES_PER_ELEMENT * (total(2) + kept),
      observing: Math.min(rows, SAMPLED_ROWS) * (0.7 * total(2) + 300 * total(1)),
      applying: total(3) / 2 + (50 * outputs + 3000) * total(2) + 200 * kept,
    };
  },

  begin(subject, { strength, damping, clip }) {
    const [{ definition, samples }, moments] = [subject, usualMoments(subject)];
    const picker = new EvenPicker(KEPT_SAMPLES / samples);
    const kept: Tensor[] = [];

    return {
      observe({ transformed }) {
        moments.add(transformed({ padded: true }));
        const x = transformed();
        for (const sample of picker.among(x.length(0)))
          kept.push(Tensor.of(toArray(x.narrow(0, sample, 1)), x.shape.with(0, 1)));
      },
      apply(state) {
        const [{ grid }, weight] = [state, weightToRound(state).slice()];
        const variances = duringCall({ timesteps: Tensor.of([0]) }, () => errorVariances(state, kept));

        for (const block of moments.blocks) {
          const noise = Float64Array.from(
            block.columns,
            (column) => strength * moments.rows * variances[column % grid.channels],
          );
          refit(weight, grid.rows, block, noise);
        }
        const steps = fitGrid(weight, grid, clip, importanceOf(grid, moments.blocks));
        return {
          ...state,
          integers: roundToGrid(weight, grid, steps, feedbacksOf(definition, moments.blocks, damping)),
        };
      },
    };
  },
};
