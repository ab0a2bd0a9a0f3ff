import { combine, type Term } from '../combine.js';
import type { NoiseLevel } from '../schedule.js';
import type { SolverContext, Trajectory } from './solver.js';

/** Adams–Bashforth weights for one to four predictions, newest first. */
const WEIGHTS = [[1], [3 / 2, -1 / 2], [23 / 12, -16 / 12, 5 / 12], [55 / 24, -59 / 24, 37 / 24, -9 / 24]];

/** Liu et al., "Pseudo Numerical Methods for Diffusion Models on Manifolds", 2022, started by an improved Euler step. */
export async function* plms({ plan, predict, noise }: SolverContext): Trajectory {
  const { levels } = plan;
  const type = plan.config.prediction_type;
  // The paper extrapolates ε. diffusers extrapolates a v-model's own output, and so do we.
  const gradient = async (x: Float32Array, i: number): Promise<Float32Array> => {
    const { output, epsilon } = await predict(x, i);
    return type === 'v_prediction' ? output.slice() : epsilon();
  };
  const transfer = type === 'v_prediction' ? transferVelocity : transferNoise;

  let x = noise();
  let history: Float32Array[] = [];
  for (let i = 0; i < plan.steps; i++) {
    const [s, t] = [levels[i], levels[i + 1]];
    history = [await gradient(x, i), ...history].slice(0, plan.order);
    let e = combine(...WEIGHTS[history.length - 1].map((weight, k): Term => [weight, history[k]]));
    if (i === 0 && plan.steps > 1) e = combine([0.5, e], [0.5, await gradient(transfer(x, e, s, t), 1)]);
    x = transfer(x, e, s, t);
    yield x;
  }
}

function transferNoise(x: Float32Array, epsilon: Float32Array, s: NoiseLevel, t: NoiseLevel): Float32Array {
  const growth = t.alpha / s.alpha;
  return combine([growth, x], [t.sigma - growth * s.sigma, epsilon]);
}

/** In terms of v, the same step is a rotation. */
function transferVelocity(x: Float32Array, v: Float32Array, s: NoiseLevel, t: NoiseLevel): Float32Array {
  return combine([t.alpha * s.alpha + t.sigma * s.sigma, x], [t.sigma * s.alpha - t.alpha * s.sigma, v]);
}
