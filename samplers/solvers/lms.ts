import { combine, type Term } from '../combine.js';
import { imageSpace } from './euler.js';
import type { SolverContext, Trajectory } from './solver.js';
import { solveVandermonde } from './vandermonde.js';

/** Adams–Bashforth on uneven steps, as in Crowson's k-diffusion: it integrates the polynomial through the last slopes. */
export async function* lms(run: SolverContext): Trajectory {
  const { sigmas, start, denoised } = imageSpace(run);
  let x = start;
  let slopes: Float32Array[] = []; // newest first
  for (let i = run.first; i < run.plan.steps; i++) {
    slopes = [combine([1 / sigmas[i], x], [-1 / sigmas[i], await denoised(x, i)]), ...slopes].slice(0, run.plan.order);
    const h = sigmas[i + 1] - sigmas[i];
    // As in diffusers, a run that skips steps has the whole grid's weights, and leaves out the slopes that it lacks.
    const nodes = Array.from({ length: Math.min(i + 1, run.plan.order) }, (_, k) => sigmas[i - k] - sigmas[i]);
    const weights = solveVandermonde(
      nodes,
      nodes.map((_, power) => h ** (power + 1) / (power + 1)),
    );
    x = combine([1, x], [1, combine(...slopes.map((slope, k): Term => [weights[k], slope]))]);
    yield x;
  }
}
