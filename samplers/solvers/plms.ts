import { combine, type Term } from '../combine.js';
import type { NoiseLevel } from '../schedule.js';
import type { SolverContext, Trajectory } from './solver.js';

/** Adams–Bashforth weights for one to four predictions, newest first. */
const WEIGHTS = [[1], [3 / 2, -1 / 2], [23 / 12, -16 / 12, 5 / 12], [55 / 24, -59 / 24, 37 / 24, -9 / 24]];

/**
 * The point at which a run begins that skips so many steps. diffusers cuts them from a list that has its second timestep
 * twice, so such a run begins early, and then passes over one interval. Its pictures need the same.
 */
export function plmsStart(skipped: number): number {
  return skipped > 1 ? skipped - 1 : skipped;
}

/** Liu et al., "Pseudo Numerical Methods for Diffusion Models on Manifolds", 2022, started by an improved Euler step. */
export async function* plms({ plan, first, start, predict }: SolverContext): Trajectory {
  const { levels } = plan;
  const type = plan.config.prediction_type;
  // The paper extrapolates ε. diffusers extrapolates a v-model's own output, and so do we.
  const gradient = async (x: Float32Array, i: number): Promise<Float32Array> => {
    const { output, epsilon } = await predict(x, i);
    return type === 'v_prediction' ? output.slice() : epsilon();
  };
  const transfer = type === 'v_prediction' ? transferVelocity : transferNoise;

  let x = start();
  let history: Float32Array[] = [];
  for (let i = first; i < plan.steps; i++) {
    const at = i === first ? plmsStart(first) : i;
    let [s, t] = [levels[at], levels[at + 1]];
    history = [await gradient(x, at), ...history].slice(0, plan.order);
    let e = combine(...WEIGHTS[history.length - 1].map((weight, k): Term => [weight, history[k]]));
    if (i === first && plan.steps > 1) {
      const end = Math.max(first, 1);
      e = combine([0.5, e], [0.5, await gradient(transfer(x, e, s, t), end)]);
      [s, t] = [levels[end - 1], levels[end]];
    }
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
