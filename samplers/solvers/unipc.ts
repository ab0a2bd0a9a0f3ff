// Zhao et al., "UniPC" (2023), on the clean image m. One formula over h = λ_t − λ_s both predicts and corrects:
//   x_t = (σ_t/σ_s)·x_s − α_t·(e⁻ʰ − 1)·m_s − α_t·B(h)·Σ ρₖ·(mₖ − m_s)/rₖ,   rₖ = (λₖ − λ_s)/h
// The predictor sums over earlier points. The corrector adds t itself, from the call that the next step makes anyway.
import { combine, type Term } from '../combine.js';
import type { SamplingPlan } from '../plan.js';
import { thresholdImages } from '../prediction.js';
import { lambda } from '../schedule.js';
import type { SolverContext, Trajectory } from './solver.js';
import { solveVandermonde } from './vandermonde.js';

/** The clean image that the denoiser saw at point `at` of the grid. */
interface Estimate {
  readonly at: number;
  readonly image: Float32Array;
}

/** Takes `x` from the point of `base` to the next. */
function update({ levels, config }: SamplingPlan, x: Float32Array, base: Estimate, others: Estimate[]): Float32Array {
  const [s, t] = [levels[base.at], levels[base.at + 1]];
  const h = lambda(t) - lambda(s);
  const firstOrder = combine([t.sigma / s.sigma, x], [-t.alpha * Math.expm1(-h), base.image]);
  if (others.length === 0 || h === 0) return firstOrder;
  const scale = config.solver_type === 'bh1' ? -h : Math.expm1(-h);
  const r = others.map(({ at }) => (lambda(levels[at]) - lambda(s)) / h);
  let [phi, factorial] = [Math.expm1(-h), 1];
  const b = r.map((_, i) => {
    factorial *= i + 1;
    phi = phi / -h - 1 / factorial;
    return (phi * factorial) / scale;
  });
  const rho = r.length === 1 ? [0.5] : solveVandermonde(r, b);
  const terms = others.map(
    ({ image }, k): Term => [(-t.alpha * scale * rho[k]) / r[k], combine([1, image], [-1, base.image])],
  );
  return combine([1, firstOrder], ...terms);
}

/** A step that ends clean has an infinite h, which only the first-order update can take. */
function orderAt({ config, steps, order, endsClean }: SamplingPlan, i: number): number {
  if (i === steps - 1 && endsClean) return 1;
  return Math.min(order, i + 1, (config.lower_order_final ?? true) ? steps - i : order);
}

export async function* unipc({ plan, imageSize, first, start, predict }: SolverContext): Trajectory {
  const { config } = plan;
  let x = start();
  let from = x;
  let used: Estimate[] = []; // by the last step, newest first
  for (let i = first; i < plan.steps; i++) {
    const latest = { at: i, image: (await predict(x, i)).image() };
    if (config.thresholding) thresholdImages(latest.image, imageSize, config);
    const corrects = i > first && !config.disable_corrector.includes(i - 1);
    from = corrects ? update(plan, from, used[0], [...used.slice(1), latest]) : x;
    used = [latest, ...used].slice(0, orderAt(plan, i));
    x = update(plan, from, latest, used.slice(1));
    yield x;
  }
}
