import { parseSchedulerConfig } from '../../samplers/config.js';
import type { Batch, Denoiser, SamplingOptions, SamplingPlan } from '../../samplers/sample.js';
import { planSampling, sample } from '../../samplers/sample.js';

export const IMAGE_SIZE = 18;
export const BATCH: Batch = { seeds: [7, 8], imageSize: IMAGE_SIZE };

/** Nonlinear in x and dependent on the timestep: the same function as `denoise` in test/reference/samplers.py. */
export function toyDenoiser(x: Float32Array, timestep: number): Float32Array {
  return x.map((value, i) => 0.6 * Math.tanh(value) + 0.3 * Math.sin((i % IMAGE_SIZE) + timestep / 200));
}

/** Follows each image's prediction with its square, as a learned variance. */
export function toyDenoiserWithVariance(x: Float32Array, timestep: number): Float32Array {
  const output = toyDenoiser(x, timestep);
  const both = new Float32Array(2 * x.length);
  for (let start = 0; start < x.length; start += IMAGE_SIZE) {
    const image = output.subarray(start, start + IMAGE_SIZE);
    both.set([...image, ...image.map((value) => value * value)], 2 * start);
  }
  return both;
}

export function planFor(keys: object, options: SamplingOptions): SamplingPlan {
  return planSampling(parseSchedulerConfig({ _class_name: 'DDIMScheduler', ...keys }), options);
}

export async function finalSample(denoiser: Denoiser, plan: SamplingPlan, batch = BATCH): Promise<Float32Array> {
  let result: Float32Array = new Float32Array();
  for await (const { x } of sample(denoiser, plan, batch)) result = x;
  return result;
}

export function largestDifference(actual: ArrayLike<number>, expected: ArrayLike<number>): number {
  if (actual.length !== expected.length) return Infinity;
  return Math.max(0, ...Array.from(actual, (value, i) => Math.abs(value - expected[i])));
}
