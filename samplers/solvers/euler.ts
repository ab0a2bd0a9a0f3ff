import { combine } from '../combine.js';
import { isFlow } from '../config.js';
import type { SolverContext, Trajectory } from './solver.js';

/** Euler's method on dx/dσ = (x − x₀)/σ (Karras et al., 2022). Here x is x₀ + σ·ε, and σ is the schedule's σ/α. */
async function* eulerOnImage({ plan, predict, noise }: SolverContext): Trajectory {
  const { levels } = plan;
  const sigmas = levels.map(({ alpha, sigma }) => sigma / alpha);
  // diffusers counts the image's own variance in the start only with leading spacing.
  let x = combine([plan.spacing === 'leading' ? Math.hypot(1, sigmas[0]) : sigmas[0], noise()]);
  for (let i = 0; i < plan.steps; i++) {
    const x0 = (await predict(combine([levels[i].alpha, x]), i)).image();
    const remaining = sigmas[i + 1] / sigmas[i];
    x = combine([remaining, x], [1 - remaining, x0]);
    yield x;
  }
}

/** In flow matching, dx/dσ is the denoiser's output itself. */
async function* eulerOnVelocity({ plan: { steps, levels }, predict, noise }: SolverContext): Trajectory {
  let x = noise();
  for (let i = 0; i < steps; i++) {
    const { output } = await predict(x, i);
    x = combine([1, x], [levels[i + 1].sigma - levels[i].sigma, output]);
    yield x;
  }
}

export function euler(run: SolverContext): Trajectory {
  return isFlow(run.plan.config) ? eulerOnVelocity(run) : eulerOnImage(run);
}
