import test from 'ava';
import type { Denoiser, SamplerName } from '../../samplers/sample.js';
import { alphaBars, levelOfAlphaBar, linspace, type NoiseLevel } from '../../samplers/schedule.js';
import { finalSample, largestDifference, planFor } from './harness.js';

// For data from N(MEAN, DEVIATION²), the probability flow keeps (x − α·MEAN) / spread(level) constant.
const MEAN = 0.4;
const DEVIATION = 0.5;
const spread = ({ alpha, sigma }: NoiseLevel): number => Math.hypot(alpha * DEVIATION, sigma);

// 960 equal intervals of λ, so that the step counts below divide them exactly and doubling one halves h.
const EVEN_ALPHA_BARS = linspace(2, -2, 961).map((lambda) => 1 / (1 + Math.exp(-2 * lambda)));
const EVEN_SCHEDULE = {
  num_train_timesteps: EVEN_ALPHA_BARS.length,
  trained_betas: EVEN_ALPHA_BARS.map((alphaBar, t) => 1 - alphaBar / (EVEN_ALPHA_BARS[t - 1] ?? 1)),
  timestep_spacing: 'linspace',
  final_sigmas_type: 'sigma_min',
  set_alpha_to_one: false,
  clip_sample: false,
};

function exactDenoiser(table: Float32Array): Denoiser {
  return (x, timestep) => {
    const level = levelOfAlphaBar(table[timestep]);
    return x.map((value) => (level.sigma * (value - level.alpha * MEAN)) / spread(level) ** 2);
  };
}

async function solverError(sampler: SamplerName, keys: object, intervals: number): Promise<number> {
  // Outside DPM-Solver, the grid ends on timestep 0 itself, and the step from there changes nothing.
  const steps = sampler.startsWith('dpm') ? intervals : intervals + 1;
  const plan = planFor({ ...EVEN_SCHEDULE, ...keys }, { sampler, steps });
  const denoiser = exactDenoiser(alphaBars(plan.config));
  const inputs: Float32Array[] = [];
  const x = await finalSample((input, timestep) => {
    inputs.push(input);
    return denoiser(input, timestep);
  }, plan);
  const [first, last] = [plan.levels[0], plan.levels[steps]];
  const unit = sampler === 'euler' ? last.alpha : 1;
  const exact = inputs[0].map(
    (value) => (last.alpha * MEAN + ((value - first.alpha * MEAN) * spread(last)) / spread(first)) / unit,
  );
  return largestDifference(x, exact);
}

const ORDERS: [SamplerName, object, number][] = [
  ['ddim', {}, 1],
  ['euler', {}, 1],
  ['plms', {}, 2],
  ['dpm++2m', {}, 2],
  ['dpm++2m', { solver_type: 'heun' }, 2],
  ['dpm++3m', {}, 2],
];
for (const algorithm_type of ['dpmsolver', 'dpmsolver++']) {
  ORDERS.push(['dpm-solver-1', { algorithm_type }, 1]);
  for (const solver_type of ['midpoint', 'heun']) {
    ORDERS.push(['dpm-solver-2', { algorithm_type, solver_type }, 2]);
    ORDERS.push(['dpm-solver-3', { algorithm_type, solver_type }, 3]);
  }
}

for (const [sampler, keys, order] of ORDERS) {
  test(`${sampler} ${JSON.stringify(keys)} converges with order ${order}`, async (t) => {
    const [coarse, fine] = [await solverError(sampler, keys, 48), await solverError(sampler, keys, 96)];
    const observed = Math.log2(coarse / fine);
    t.true(observed > order - 0.2, `errors ${coarse} and ${fine} show order ${observed}`);
  });
}

test('dpm++3m is more accurate than dpm++2m', async (t) => {
  t.true((await solverError('dpm++3m', {}, 48)) < (await solverError('dpm++2m', {}, 48)));
});

for (const options of [{ sampler: 'ddpm' }, { sampler: 'ddim', eta: 0.5 }]) {
  test(`${JSON.stringify(options)} reaches the data's mean and deviation`, async (t) => {
    const plan = planFor({ clip_sample: false }, { ...options, steps: 500 });
    const x = await finalSample(exactDenoiser(alphaBars(plan.config)), plan, { seeds: [1], imageSize: 4096 });
    const mean = x.reduce((sum, value) => sum + value, 0) / x.length;
    const deviation = Math.sqrt(x.reduce((sum, value) => sum + (value - mean) ** 2, 0) / x.length);
    t.true(Math.abs(mean - MEAN) < 0.025 && Math.abs(deviation - DEVIATION) < 0.025, `${mean} ± ${deviation}`);
  });
}
