// The samplers of consistency models, which jump far down the schedule and come back up with fresh noise.
import { combine } from '../combine.js';
import { limitImages } from '../prediction.js';
import { alphaBars, levelOfAlphaBar } from '../schedule.js';
import type { SolverContext, Trajectory } from './solver.js';

/** The spread of the data that the boundary condition assumes (Song et al., 2023). */
const SIGMA_DATA = 0.5;

/** Luo et al., "Latent Consistency Models", 2023: each step goes to the clean image. */
export async function* lcm({ plan, imageSize, first, start, predict, noise }: SolverContext): Trajectory {
  const { config, levels, timesteps } = plan;
  let x = start();
  for (let i = first; i < plan.steps; i++) {
    const x0 = (await predict(x, i)).image();
    limitImages(x0, imageSize, config);
    const time = timesteps[i] * config.timestep_scaling;
    const norm = Math.hypot(time, SIGMA_DATA);
    x = combine([(SIGMA_DATA / norm) ** 2, x], [time / norm, x0]);
    if (i < plan.steps - 1) x = combine([levels[i + 1].alpha, x], [levels[i + 1].sigma, noise()]);
    yield x;
  }
}

/** Zheng et al., "Trajectory Consistency Distillation", 2024: each step goes to 1 − `eta` of the next timestep. */
export async function* tcd({ plan, first, start, predict, noise }: SolverContext): Trajectory {
  const { config, levels, timesteps, eta } = plan;
  const table = alphaBars(config);
  let x = start();
  for (let i = first; i < plan.steps; i++) {
    const { image, epsilon } = await predict(x, i);
    // In float32, as in diffusers, since the product often falls on a whole number.
    const below = levelOfAlphaBar(table[Math.floor(Math.fround(Math.fround(1 - eta) * (timesteps[i + 1] ?? 0)))]);
    x = combine([below.alpha, image()], [below.sigma, epsilon()]);
    if (eta > 0 && i < plan.steps - 1) {
      const kept = levels[i + 1].alpha / below.alpha;
      x = combine([kept, x], [Math.sqrt(1 - kept ** 2), noise()]);
    }
    yield x;
  }
}
