import { combine } from '../combine.js';
import { limitImages } from '../prediction.js';
import { imageSpace } from './euler.js';
import type { SolverContext, Trajectory } from './solver.js';

/** Algorithm 1 of Karras et al. (2022): the mean of the slopes at both ends. There is no slope where σ is 0. */
export async function* heun(run: SolverContext): Trajectory {
  const { sigmas, start, denoised } = imageSpace(run);
  const clipping = { ...run.plan.config, thresholding: false };
  const slopeAt = async (x: Float32Array, i: number): Promise<Float32Array> => {
    const x0 = await denoised(x, i);
    limitImages(x0, run.imageSize, clipping);
    return combine([1 / sigmas[i], x], [-1 / sigmas[i], x0]);
  };
  let x = start;
  for (let i = run.first; i < run.plan.steps; i++) {
    const [h, slope] = [sigmas[i + 1] - sigmas[i], await slopeAt(x, i)];
    const reached = combine([1, x], [h, slope]);
    x = sigmas[i + 1] === 0 ? reached : combine([1, x], [h / 2, slope], [h / 2, await slopeAt(reached, i + 1)]);
    yield x;
  }
}
