import { combine } from '../combine.js';
import { isFlow } from '../config.js';
import type { SolverContext, Trajectory } from './solver.js';

/** The solvers of dx/dσ = (x − x₀)/σ (Karras et al., 2022) hold x = x₀ + σ·ε, where σ is the schedule's σ/α. */
export interface ImageSpace {
  readonly sigmas: readonly number[];
  readonly start: Float32Array;
  /** The clean image that the denoiser sees in `x`, at point `i` of the grid. */
  denoised(x: Float32Array, i: number): Promise<Float32Array>;
}

export function imageSpace({ plan, first, startsFromNoise, start, predict }: SolverContext): ImageSpace {
  const { levels } = plan;
  const sigmas = levels.map(({ alpha, sigma }) => sigma / alpha);
  // diffusers counts the image's own variance in the start only with leading spacing.
  const spread = plan.spacing === 'leading' ? Math.hypot(1, sigmas[0]) : sigmas[0];
  return {
    sigmas,
    start: combine([startsFromNoise ? spread : 1 / levels[first].alpha, start()]),
    denoised: async (x, i) => (await predict(combine([levels[i].alpha, x]), i)).image(),
  };
}

async function* eulerOnImage(run: SolverContext): Trajectory {
  const { sigmas, start, denoised } = imageSpace(run);
  let x = start;
  for (let i = run.first; i < run.plan.steps; i++) {
    const remaining = sigmas[i + 1] / sigmas[i];
    x = combine([remaining, x], [1 - remaining, await denoised(x, i)]);
    yield x;
  }
}

/** Steps down past the next level, and comes back up to it with fresh noise. */
export async function* ancestral(run: SolverContext): Trajectory {
  const { sigmas, start, denoised } = imageSpace(run);
  let x = start;
  for (let i = run.first; i < run.plan.steps; i++) {
    const remaining = (sigmas[i + 1] / sigmas[i]) ** 2;
    const fresh = sigmas[i + 1] * Math.sqrt(Math.max(1 - remaining, 0));
    x = combine([remaining, x], [1 - remaining, await denoised(x, i)], [fresh, run.noise()]);
    yield x;
  }
}

/** In flow matching, dx/dσ is the denoiser's output itself. */
async function* eulerOnVelocity({ plan: { steps, levels }, first, start, predict }: SolverContext): Trajectory {
  let x = start();
  for (let i = first; i < steps; i++) {
    const { output } = await predict(x, i);
    x = combine([1, x], [levels[i + 1].sigma - levels[i].sigma, output]);
    yield x;
  }
}

export function euler(run: SolverContext): Trajectory {
  return isFlow(run.plan.config) ? eulerOnVelocity(run) : eulerOnImage(run);
}
