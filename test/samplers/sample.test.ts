import test from 'ava';
import fc from 'fast-check';
import { UserError } from '../../errors.js';
import { SPACINGS } from '../../samplers/config.js';
import { toNoise } from '../../samplers/prediction.js';
import { type Denoiser, SAMPLER_NAMES, sample } from '../../samplers/sample.js';
import { alphaBars, levelOfAlphaBar } from '../../samplers/schedule.js';
import {
  BATCH,
  finalSample,
  IMAGE_SIZE,
  largestDifference,
  planFor,
  toyDenoiser,
  toyDenoiserWithVariance,
} from './harness.js';

test('any config runs exactly its steps and denoiser calls, in range and finite', async (t) => {
  const configs = fc.record({
    num_train_timesteps: fc.constant(30),
    steps_offset: fc.nat(2),
    prediction_type: fc.constantFrom('epsilon', 'v_prediction', 'sample'),
    beta_schedule: fc.constantFrom('linear', 'scaled_linear', 'squaredcos_cap_v2', 'sigmoid'),
    timestep_spacing: fc.constantFrom(...SPACINGS),
    final_sigmas_type: fc.constantFrom('zero', 'sigma_min'),
    solver_type: fc.constantFrom('midpoint', 'heun'),
    rescale_betas_zero_snr: fc.boolean(),
    use_karras_sigmas: fc.boolean(),
    use_beta_sigmas: fc.boolean(),
    use_lu_lambdas: fc.boolean(),
    set_alpha_to_one: fc.boolean(),
    thresholding: fc.boolean(),
  });
  const runs = fc.record({ sampler: fc.constantFrom(...SAMPLER_NAMES), steps: fc.integer({ min: 1, max: 30 }) });
  const property = fc.asyncProperty(configs, runs, async (keys, options) => {
    const plan = planFor(keys, options);
    const seen: number[] = [];
    const recording: Denoiser = (x, timestep) => {
      seen.push(timestep);
      return toyDenoiser(x, timestep);
    };
    let done = 0;
    for await (const { step, x } of sample(recording, plan, BATCH)) {
      if (step !== ++done || !x.every(Number.isFinite)) return false;
    }
    return done === options.steps && seen.length === plan.denoiserCalls && seen.every((time) => time >= 0 && time < 30);
  });
  await t.notThrowsAsync(fc.assert(property, { seed: 1, numRuns: 1500 }));
});

for (const sampler of SAMPLER_NAMES) {
  const options = { sampler, steps: 8, eta: sampler === 'ddim' ? 0.5 : 0 };
  const plan = planFor({ thresholding: true, sample_max_value: 500 }, options);

  test(`${sampler}: an image does not depend on its batch`, async (t) => {
    const together = await finalSample(toyDenoiser, plan, { ...BATCH, seeds: [3, 4, 5] });
    const alone = await finalSample(toyDenoiser, plan, { ...BATCH, seeds: [4] });
    t.deepEqual(together.slice(IMAGE_SIZE, 2 * IMAGE_SIZE), alone);
  });

  test(`${sampler}: a variance that the config does not use is dropped`, async (t) => {
    t.deepEqual(await finalSample(toyDenoiserWithVariance, plan), await finalSample(toyDenoiser, plan));
  });

  test(`${sampler}: the denoiser may be asynchronous and reuse its buffer`, async (t) => {
    const buffer = new Float32Array(BATCH.seeds.length * IMAGE_SIZE);
    const reusing: Denoiser = async (x, timestep) => {
      buffer.set(toyDenoiser(x, timestep));
      return buffer;
    };
    for (const prediction_type of ['epsilon', 'v_prediction', 'sample']) {
      const typed = planFor({ prediction_type }, options);
      t.deepEqual(await finalSample(reusing, typed), await finalSample(toyDenoiser, typed));
    }
  });
}

test('plms gives the same images from a model that predicts x₀ as from one that predicts ε', async (t) => {
  const options = { sampler: 'plms', steps: 10 };
  const plan = planFor({ prediction_type: 'sample' }, options);
  const table = alphaBars(plan.config);
  const asNoise: Denoiser = (x, time) => toNoise('sample', toyDenoiser(x, time), x, levelOfAlphaBar(table[time]));
  const expected = await finalSample(asNoise, planFor({}, options));
  t.true(largestDifference(await finalSample(toyDenoiser, plan), expected) < 1e-5);
});

test('NaN or infinity from the model stops the run and names the step, even with clipping', async (t) => {
  for (const bad of [NaN, Infinity]) {
    const broken: Denoiser = (x, timestep) => toyDenoiser(x, timestep).with(5, timestep === 700 ? bad : 0);
    const message = /step 3 of 10 \(timestep 700\)/;
    await t.throwsAsync(finalSample(broken, planFor({}, { steps: 10 })), { instanceOf: UserError, message });
  }
});

test('an overflow in the solver stops the run', async (t) => {
  const run = finalSample((x) => x.map(() => 1e38), planFor({ clip_sample: false }, { steps: 10 }));
  await t.throwsAsync(run, { instanceOf: UserError, message: /ddim sampler .* step 1 of 10/ });
});

test('a denoiser that does not fit the batch or the config is refused', async (t) => {
  const plan = planFor({ variance_type: 'learned_range' }, { sampler: 'ddpm', steps: 3 });
  await t.throwsAsync(finalSample(toyDenoiser, plan), { instanceOf: UserError, message: /learned_range/ });
  await t.throwsAsync(
    finalSample((x) => x.subarray(1), plan),
    { message: /35 values for 2 images of 18/ },
  );
  await t.throwsAsync(finalSample(toyDenoiser, plan, { ...BATCH, seeds: [] }), { message: /0 images/ });
});
