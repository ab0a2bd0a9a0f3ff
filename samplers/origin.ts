// Sampling that starts from a picture, part of the way down the grid (SDEdit: Meng et al., 2022), and may keep some of it.
import type { Generator } from '../tensor/random.js';
import { combine } from './combine.js';
import type { SamplingPlan } from './plan.js';
import type { NoiseLevel } from './schedule.js';
import { plmsStart } from './solvers/plms.js';

export interface Origin {
  /** How many of the plan's steps are left out. */
  readonly skipped: number;
  /** One for each image, after what the fields below have drawn from it. */
  readonly generators: readonly Generator[];
  readonly noise: Float32Array;
  /** The batch without noise. Absent where nothing needs it. */
  readonly clean?: Float32Array;
  /** Whether the run starts from `noise` alone. */
  readonly isPureNoise: boolean;
  /** For each position of one channel: 1 where it is drawn anew, and 0 where `clean` is kept. */
  readonly mask?: Float32Array;
}

export function startOf(
  { solver, levels }: SamplingPlan,
  { skipped, noise, clean, isPureNoise }: Origin,
): Float32Array {
  if (isPureNoise || !clean) return noise.slice();
  const { alpha, sigma } = levels[solver === 'plms' ? plmsStart(skipped) : skipped];
  return combine([alpha, clean], [sigma, noise]);
}

/** Puts the kept part of the picture back into `x`, with the noise of a level. */
export function restoreKept(x: Float32Array, { noise, clean, mask }: Origin, { alpha, sigma }: NoiseLevel): void {
  if (!mask || !clean) return;
  for (let at = 0; at < x.length; at++) {
    const share = mask[at % mask.length];
    x[at] = share * x[at] + (1 - share) * (alpha * clean[at] + sigma * noise[at]);
  }
}
