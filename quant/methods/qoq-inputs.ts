// QoQ's transform (QServe: Lin, Tang, Yang and others, 2024). A layer that reads a block's input, which is one that follows
// a norm, is rotated. Any other is smoothed, with an exponent near 0 that mostly evens out its weights' columns.

import { z } from 'zod';
import { peaksCost, raisePeaks, SMALLEST_PEAK } from '../calibration/input-sample.js';
import { finiteWeight } from '../layer/layer-state.js';
import { rotationSchema } from '../layer/quantized-layer.js';
import type { LayerMethod } from '../method.js';
import { hadamard } from './hadamard.js';
import { channelPeaks, smoothingFactors } from './smoothing.js';

const options = z.strictObject({
  /** The largest block that is rotated. */
  blockSize: rotationSchema.default(128),
  /** λ = (largest input)^α / (largest weight)^(1 − α) */
  alpha: z.number().min(0).max(1).default(0.05),
});

export const qoqInputs: LayerMethod<z.output<typeof options>> = {
  kind: 'transform',
  options,
  calibrates: true,
  cost: peaksCost,
  begin(subject, { blockSize, alpha }) {
    const { definition } = subject;
    const peaks = new Float32Array(definition.inputs).fill(SMALLEST_PEAK);
    let followsNorm = false;
    return {
      observe({ prologue, plain }) {
        if (prologue.norm) followsNorm = true;
        else raisePeaks(peaks, plain());
      },
      apply(state) {
        if (followsNorm) return hadamard.begin(subject, { blockSize, convolutions: true }).apply(state);
        const weightPeaks = channelPeaks(finiteWeight(definition), definition.inputs).map((peak) =>
          Math.max(SMALLEST_PEAK, peak),
        );
        return { ...state, divisors: smoothingFactors(peaks, weightPeaks, alpha, 1 - alpha) };
      },
    };
  },
};
