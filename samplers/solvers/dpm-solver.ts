// Lu et al., "DPM-Solver" (2022) and "DPM-Solver++" (2022). Both integrate a prediction m over h = λ_t − λ_s:
//   x_t = carry·x_s − gain·(φ₁·D₀ + φ₂·D₁ + φ₃·D₂)
// where D₀ is m at s, and D₁ and D₂ are its differences. The first takes m = ε, the second m = x₀ and −h for h.
// The second's stochastic form takes −2h, and makes up with fresh noise for the e⁻ʰ of x_s that it no longer carries.
import { combine } from '../combine.js';
import type { SamplingPlan } from '../plan.js';
import { thresholdImages, toNoise } from '../prediction.js';
import { lambda } from '../schedule.js';
import type { SolverContext, Trajectory } from './solver.js';

/** Below this many steps, `lower_order_final` lowers the order of the last two. */
const FEW_STEPS = 15;

/** Takes the grid `order` points at a time; every update within such a block starts from the block's first point. */
export async function* singlestep(run: SolverContext): Trajectory {
  const { plan } = run;
  const heun = plan.config.solver_type === 'heun';
  const lambdas = plan.levels.map(lambda);
  let x = run.start();
  let blockStart = x;
  let m: Float32Array[] = []; // oldest first
  for (let i = run.first; i < plan.steps; i++) {
    const order = Math.min(m.length + 1, singlestepOrder(plan, i));
    if (order === 1) [blockStart, m] = [x, []];
    m.push(await evaluate(run, x, i));
    const s = i + 1 - order;
    const { h, carry, w1, w2, w3 } = stepWeights(plan, s, i + 1);
    const [r1, r2] = [(lambdas[s + 1] - lambdas[s]) / h, (lambdas[i] - lambdas[s]) / h];
    if (order === 1) {
      x = combine([carry, blockStart], [w1, m[0]]);
    } else if (order === 2) {
      const c = (heun ? w2 : w1 / 2) / r1;
      x = combine([carry, blockStart], [w1 - c, m[0]], [c, m[1]]);
    } else {
      const c1 = heun ? (w2 * r2 - 2 * w3) / (r1 * (r2 - r1)) : 0;
      const c2 = heun ? (2 * w3 - w2 * r1) / (r2 * (r2 - r1)) : w2 / r2;
      x = combine([carry, blockStart], [w1 - c1 - c2, m[0]], [c1, m[1]], [c2, m[2]]);
    }
    yield x;
  }
}

/** Takes its differences from the predictions of earlier steps. */
export async function* multistep(run: SolverContext): Trajectory {
  const { plan } = run;
  const lambdas = plan.levels.map(lambda);
  let x = run.start();
  let m: Float32Array[] = []; // newest first
  for (let i = run.first; i < plan.steps; i++) {
    m = [await evaluate(run, x, i), ...m].slice(0, plan.order);
    const order = Math.min(m.length, multistepOrder(plan, i));
    const { h, carry, w1, w2, w3 } = stepWeights(plan, i, i + 1);
    const r = (k: number): number => (lambdas[i - k] - lambdas[i - k - 1]) / h;
    // h is 0 where Karras levels reach the final level one step early.
    if (order === 1 || h === 0) {
      x = combine([carry, x], [w1, m[0]]);
    } else if (order === 2) {
      const c = (plan.config.solver_type === 'heun' ? w2 : w1 / 2) / r(0);
      x = combine([carry, x], [w1 + c, m[0]], [-c, m[1]]);
    } else {
      const curvature = (w2 * r(0) + w3) / (r(0) + r(1));
      const [c0, c1] = [(w2 + curvature) / r(0), curvature / r(1)];
      x = combine([carry, x], [w1 + c0, m[0]], [-c0 - c1, m[1]], [c1, m[2]]);
    }
    if (isStochastic(plan)) {
      const fresh = plan.levels[i + 1].sigma * Math.sqrt(Math.max(-Math.expm1(-2 * h), 0));
      x = combine([1, x], [fresh, run.noise()]);
    }
    yield x;
  }
}

export function isStochastic({ sampler }: SamplingPlan): boolean {
  return sampler === 'dpm++2m-sde';
}

/** What the plan extrapolates, at point `i` of the grid. */
export async function evaluate(
  { plan, imageSize, predict }: SolverContext,
  x: Float32Array,
  i: number,
): Promise<Float32Array> {
  const { config, extrapolates } = plan;
  const level = plan.levels[i];
  const { image, epsilon } = await predict(x, i);
  if (extrapolates === 'noise' && !config.thresholding) return epsilon();
  const x0 = image();
  if (config.thresholding) thresholdImages(x0, imageSize, config);
  return extrapolates === 'noise' ? toNoise('sample', x0, x, level) : x0;
}

/** The weights of x_s and of D₀, D₁ and D₂ in a step between two points of the grid: wₖ = −gain·φₖ. */
function stepWeights(plan: SamplingPlan, from: number, to: number): Record<'h' | 'carry' | 'w1' | 'w2' | 'w3', number> {
  const [s, t] = [plan.levels[from], plan.levels[to]];
  const h = lambda(t) - lambda(s);
  const decay = isStochastic(plan) ? 2 : 1;
  const kept = isStochastic(plan) ? Math.exp(-h) : 1;
  const [z, carry, gain] =
    plan.extrapolates === 'noise' ? [h, t.alpha / s.alpha, t.sigma] : [-decay * h, (kept * t.sigma) / s.sigma, t.alpha];
  const phi1 = Math.expm1(z);
  const phi2 = phi1 / z - 1;
  const phi3 = phi2 / z - 0.5;
  return { h, carry, w1: -gain * phi1, w2: -gain * phi2, w3: -gain * phi3 };
}

// A step that ends clean has an infinite h, which only the first-order update can take.

function singlestepOrder({ config, steps, order, endsClean }: SamplingPlan, i: number): number {
  const lowerLast = endsClean || (config.lower_order_final === true && steps % order === 0);
  return i === steps - 1 && lowerLast ? 1 : (i % order) + 1;
}

export function multistepOrder({ config, solver, steps, order, endsClean }: SamplingPlan, i: number): number {
  const tapers = (config.lower_order_final ?? true) && steps < FEW_STEPS;
  if (i === steps - 1 && (endsClean || (solver === 'multistep' && config.euler_at_final))) return 1;
  return Math.min(order, i + 1, tapers ? steps - i : order);
}
