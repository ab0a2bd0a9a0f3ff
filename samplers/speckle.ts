import type { SamplingPlan } from './plan.js';

/**
 * With the larger of DDPM's two variances, a step adds as much noise as the whole stride that it spans, and the last one
 * removes only that of timestep 0. That comes out clean only at a stride of 1.
 */
export function leavesSpeckle({ solver, config, steps }: SamplingPlan): boolean {
  return solver === 'ddpm' && config.variance_type.startsWith('fixed_large') && steps < config.num_train_timesteps;
}
