// Zhang and Chen, "Fast Sampling of Diffusion Models with Exponential Integrator", 2023. With ρ = σ/α, d(x/α)/dρ = ε.
// As in diffusers, ε is extrapolated by a polynomial in log ρ.
import { combine, type Term } from '../combine.js';
import { evaluate, multistepOrder } from './dpm-solver.js';
import type { SolverContext, Trajectory } from './solver.js';
import { solveVandermonde } from './vandermonde.js';

/** ∫ uⁿ·eᵘ from 0 to `end`, for each n below `count`. */
function moments(end: number, count: number): number[] {
  const values = [Math.expm1(end)];
  for (let n = 1; n < count; n++) values.push(end ** n * Math.exp(end) - n * values[n - 1]);
  return values;
}

export async function* deis(run: SolverContext): Trajectory {
  const { plan } = run;
  const rhos = plan.levels.map(({ alpha, sigma }) => sigma / alpha);
  let x = run.start();
  let epsilons: Float32Array[] = []; // newest first
  for (let i = run.first; i < plan.steps; i++) {
    epsilons = [await evaluate(run, x, i), ...epsilons].slice(0, plan.order);
    const [s, t, order] = [plan.levels[i], plan.levels[i + 1], Math.min(epsilons.length, multistepOrder(plan, i))];
    const nodes = Array.from({ length: order }, (_, k) => Math.log(rhos[i - k] / rhos[i]));
    const weights = solveVandermonde(nodes, moments(Math.log(rhos[i + 1] / rhos[i]), order));
    x = combine([t.alpha / s.alpha, x], ...weights.map((weight, k): Term => [t.alpha * rhos[i] * weight, epsilons[k]]));
    yield x;
  }
}
