// Divides each input channel by λ and multiplies its weights by the same, which moves outliers from the activations to
// the weights (SmoothQuant: Xiao and others, 2023). The exponents are searched for as SVDQuant does.
import { z } from 'zod';
import { leastBy } from '../../tensor/values.js';
import { InputSample, trialCost } from '../calibration/input-sample.js';
import { finiteWeight, type LayerState, roundedToNearest } from '../layer/layer-state.js';
import type { LayerParts } from '../layer/quantized-layer.js';
import type { LayerInfo, LayerMethod, LayerPass } from '../method.js';

export const smoothingOptions = z.strictObject({
  /** α is tried at this many equal parts of 1. With 1 part, nothing is smoothed. */
  parts: z.int().min(1).max(100).default(20),
});

/** λ = (largest input)^α / (largest weight)^β */
export function smoothingFactors(
  inputPeaks: Float32Array,
  weightPeaks: Float32Array,
  alpha: number,
  beta: number,
): Float32Array {
  const factors = inputPeaks.map((peak, channel) => peak ** alpha / weightPeaks[channel] ** beta || 1);
  return factors.every(Number.isFinite) ? factors : factors.fill(1);
}

export function channelPeaks(weight: Float32Array, channels: number): Float32Array {
  const peaks = new Float32Array(channels);
  for (let start = 0; start < weight.length; start += channels) {
    for (let at = 0; at < channels; at++) peaks[at] = Math.max(peaks[at], Math.abs(weight[start + at]));
  }
  return peaks;
}

/** The layer as it is, and then with each (α, 0) and (α, 1 − α). */
export function smoothedStates(
  state: LayerState,
  weight: Float32Array,
  inputPeaks: Float32Array,
  parts: number,
): LayerState[] {
  const weightPeaks = channelPeaks(weight, state.definition.inputs);
  const alphas = Array.from({ length: parts - 1 }, (_, part) => (part + 1) / parts);
  const smoothed = (alpha: number, beta: number): LayerState => ({
    ...state,
    divisors: smoothingFactors(inputPeaks, weightPeaks, alpha, beta),
  });
  return [state, ...alphas.map((alpha) => smoothed(alpha, 0)), ...alphas.map((alpha) => smoothed(alpha, 1 - alpha))];
}

/** Keeps the factors that do best once `round` has made a whole layer of them. */
export function smoothingPass(
  subject: LayerInfo,
  parts: number,
  round: (state: LayerState, weight: Float32Array) => LayerParts,
): LayerPass {
  const sample = new InputSample(subject);
  return {
    observe: ({ plain }) => sample.add(plain()),
    apply(state) {
      if (sample.isEmpty) return state;
      const weight = finiteWeight(state.definition);
      const errorOf = sample.trial(weight);
      return leastBy(smoothedStates(state, weight, sample.peaks, parts), (candidate) =>
        errorOf(round(candidate, weight)),
      );
    },
  };
}

export const smoothing: LayerMethod<z.output<typeof smoothingOptions>> = {
  kind: 'transform',
  options: smoothingOptions,
  calibrates: true,
  cost: (subject, { parts }) => trialCost(subject, 2 * parts),
  begin: (subject, { parts }) => smoothingPass(subject, parts, roundedToNearest),
};
