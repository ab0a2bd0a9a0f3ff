import { combine } from '../combine.js';
import { limitImages } from '../prediction.js';
import type { SolverContext, Trajectory } from './solver.js';

/** Song, Meng and Ermon, "Denoising Diffusion Implicit Models", 2021. Each step goes from level s to level t. */
export async function* ddim({ plan, imageSize, first, start, predict, noise }: SolverContext): Trajectory {
  const { config, levels, eta } = plan;
  let x = start();
  for (let i = first; i < plan.steps; i++) {
    const [s, t] = [levels[i], levels[i + 1]];
    const prediction = await predict(x, i);
    const [x0, epsilon] = [prediction.image(), prediction.epsilon()];
    limitImages(x0, imageSize, config);
    if (eta === 0) {
      x = combine([t.alpha, x0], [t.sigma, epsilon]);
    } else {
      const fresh = eta * (t.sigma / s.sigma) * Math.sqrt(Math.max(1 - (s.alpha / t.alpha) ** 2, 0));
      const kept = Math.sqrt(Math.max(t.sigma ** 2 - fresh ** 2, 0));
      x = combine([t.alpha, x0], [kept, epsilon], [fresh, noise()]);
    }
    yield x;
  }
}
