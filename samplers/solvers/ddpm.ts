import { UserError } from '../../errors.js';
import { combine, type Term } from '../combine.js';
import type { SchedulerConfig } from '../config.js';
import { limitImages } from '../prediction.js';
import type { SolverContext, Trajectory } from './solver.js';

/** Keeps log β̃ finite on the last step, where β̃ is 0. */
const SMALLEST_VARIANCE = 1e-20;

/** Ho, Jain and Abbeel, "Denoising Diffusion Probabilistic Models", 2020: a draw from q(x_t | x_s, x₀). */
export async function* ddpm({ plan, imageSize, first, start, predict, noise }: SolverContext): Trajectory {
  const { config, levels, timesteps } = plan;
  let x = start();
  for (let i = first; i < plan.steps; i++) {
    const [s, t] = [levels[i], levels[i + 1]];
    const { image, variance } = await predict(x, i);
    const x0 = image();
    limitImages(x0, imageSize, config);
    const beta = Math.max(1 - (s.alpha / t.alpha) ** 2, SMALLEST_VARIANCE);
    const shrink = (t.sigma / s.sigma) ** 2;
    const betaTilde = Math.max(shrink * beta, SMALLEST_VARIANCE);
    const terms: Term[] = [
      [(t.alpha * beta) / s.sigma ** 2, x0],
      [(shrink * s.alpha) / t.alpha, x],
    ];
    if (timesteps[i] > 0) terms.push(noiseTerm(config.variance_type, noise(), { beta, betaTilde, variance }));
    x = combine(...terms);
    yield x;
  }
}

function noiseTerm(
  type: SchedulerConfig['variance_type'],
  z: Float32Array,
  { beta, betaTilde, variance }: { beta: number; betaTilde: number; variance?: Float32Array },
): Term {
  if (type === 'fixed_small' || type === 'fixed_small_log') return [Math.sqrt(betaTilde), z];
  if (type === 'fixed_large' || type === 'fixed_large_log') return [Math.sqrt(beta), z];
  if (!variance) {
    throw new UserError(
      `The scheduler config has variance_type = ${type}, but the model predicts no variance; use ddim`,
    );
  }
  if (type === 'learned') {
    for (let j = 0; j < z.length; j++) z[j] *= Math.sqrt(variance[j]);
    return [1, z];
  }
  // Nichol and Dhariwal (2021): the output moves the log variance from log β̃ at −1 to log β at 1.
  const logRange = Math.log(beta / betaTilde);
  for (let j = 0; j < z.length; j++) z[j] *= Math.exp(((variance[j] + 1) / 4) * logRange);
  return [Math.sqrt(betaTilde), z];
}
