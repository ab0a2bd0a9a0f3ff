import test from 'ava';
import { UserError } from '../../errors.js';
import { parseSchedulerConfig, SPACINGS, type Spacing } from '../../samplers/config.js';
import { planSampling, type SamplingOptions } from '../../samplers/plan.js';
import { alphaBars, levelOfAlphaBar } from '../../samplers/schedule.js';
import { planFor } from './harness.js';

const FLOW = { _class_name: 'FlowMatchEulerDiscreteScheduler', shift: 3 };

for (const sampler of ['ddim', 'euler', 'dpm++2m']) {
  test(`the grid of ${sampler} has exactly the steps asked for, falling and in range, for every count`, (t) => {
    const config = parseSchedulerConfig({ _class_name: 'DDIMScheduler', steps_offset: 1 });
    const wrong: string[] = [];
    for (const spacing of SPACINGS) {
      for (let steps = 1; steps <= 1000; steps++) {
        const { timesteps, levels } = planSampling(config, { sampler, steps, spacing });
        const falling = timesteps.every((time, i) => time >= 0 && (i === 0 ? time <= 999 : time < timesteps[i - 1]));
        if (!falling || timesteps.length !== steps || levels.length !== steps + 1) wrong.push(`${spacing} ${steps}`);
      }
    }
    t.deepEqual(wrong, []);
  });
}

test('with linspace spacing, a DDIM step ends at the next timestep of the grid', (t) => {
  const { config, timesteps, levels } = planFor({}, { steps: 4, spacing: 'linspace' });
  const table = alphaBars(config);
  t.deepEqual(timesteps, [999, 666, 333, 0]);
  t.deepEqual(levels, [table[999], table[666], table[333], table[0], 1].map(levelOfAlphaBar));
});

test('options override the config', (t) => {
  const keys = { timestep_spacing: 'leading', use_karras_sigmas: true };
  const plan = planFor(keys, { sampler: 'dpm-solver-2', steps: 4, spacing: 'trailing', karras: false });
  t.deepEqual(plan.timesteps, [999, 749, 499, 249]);
});

test('bad options and unsupported solvers are refused in one line that names them', (t) => {
  const multistep = 'DPMSolverMultistepScheduler';
  const refusals: [object, Partial<SamplingOptions>, RegExp][] = [
    ...[0, -1, 2.5, 1001, NaN].map((steps): [object, object, RegExp] => [{}, { steps }, /steps .* 1 to 1000/]),
    [{}, { sampler: 'toString' }, /Unknown sampler "toString"; choose ddim/],
    [{}, { eta: 1.5 }, /eta must/],
    [{}, { eta: NaN }, /eta must/],
    [{}, { sampler: 'euler', eta: 0.5 }, /only to the ddim/],
    [{}, { karras: true }, /Karras .* not ddim/],
    [{}, { spacing: 'even' as Spacing }, /Unknown spacing "even"/],
    [{ _class_name: 'KDPM2DiscreteScheduler' }, {}, /KDPM2DiscreteScheduler.*name a sampler: ddim/],
    [{}, { sampler: 'dpmpp_3m_sde' }, /Unknown sampler "dpmpp_3m_sde"/],
    [{}, { schedule: 'ays' }, /Unknown schedule "ays"; choose karras/],
    [{}, { sampler: 'lcm', schedule: 'beta' }, /Beta sigmas .* not lcm/],
    [{}, { sampler: 'euler', schedule: 'beta', karras: true }, /beta goes against --karras/],
    [{}, { schedule: 'simple', spacing: 'leading' }, /simple goes against --spacing/],
    [{}, { sampler: 'ddim_trailing', schedule: 'normal' }, /leave out --schedule/],
    [FLOW, { schedule: 'beta' }, /leave out --schedule/],
    [{ _class_name: 'FlowMatchHeunDiscreteScheduler' }, {}, /FlowMatchHeun.*name a sampler: euler, unipc$/],
    [{ timestep_spacing: 'two\nlines' }, {}, /timestep_spacing/],
    [{ steps_offset: -1 }, {}, /steps_offset/],
    [{ _class_name: multistep, solver_order: 4 }, {}, /solver_order/],
    [{ ...FLOW, use_beta_sigmas: true }, {}, /use_beta_sigmas.*--schedule normal/],
    [{ ...FLOW, use_dynamic_shifting: true }, {}, /use_dynamic_shifting/],
    [{ ...FLOW, stochastic_sampling: true }, {}, /stochastic_sampling/],
    [{ ...FLOW, use_karras_sigmas: true }, {}, /use_karras_sigmas.*--no-karras/],
    [FLOW, { sampler: 'ddim' }, /flow-matching model runs with euler or unipc, not ddim/],
    [FLOW, { karras: true }, /leave out --karras/],
    [FLOW, { spacing: 'leading' }, /leave out --spacing/],
    [FLOW, { steps: 2, timesteps: [1000, 0] }, /timesteps must/],
    [{ _class_name: 'PNDMScheduler' }, {}, /skip_prk_steps/],
    [{ _class_name: multistep, algorithm_type: 'sde-dpmsolver' }, {}, /algorithm_type = sde/],
    [{ _class_name: multistep, algorithm_type: 'dpmsolver', final_sigmas_type: 'zero' }, {}, /final_sigmas_type/],
    [{ _class_name: multistep, lambda_min_clipped: 50 }, {}, /lambda_min_clipped/],
    [{ _class_name: multistep, sigma_min: 9, sigma_max: 1 }, { karras: true }, /sigma_min/],
    [{ beta_start: 0.9, beta_end: 0.9 }, {}, /betas add no noise/],
  ];
  for (const [keys, options, message] of refusals) {
    const error = t.throws(() => planFor(keys, { steps: 10, ...options }), { instanceOf: UserError, message });
    t.false(error.message.includes('\n'));
  }
});

test('a config whose own solver is missing runs with a named sampler', (t) => {
  const keys = { _class_name: 'SASolverScheduler', algorithm_type: 'data_prediction' };
  t.is(planFor(keys, { sampler: 'dpm++2m', steps: 5 }).sampler, 'dpm++2m');
});

test("other tools' spellings plan what ours do", (t) => {
  const rows: [object, Partial<SamplingOptions>, Partial<SamplingOptions>][] = [
    [{}, { sampler: 'euler_a' }, { sampler: 'euler-a' }],
    [{}, { sampler: 'euler_ancestral', schedule: 'sgm_uniform' }, { sampler: 'euler-a', spacing: 'trailing' }],
    [{}, { sampler: 'ddim_trailing' }, { sampler: 'ddim', spacing: 'trailing' }],
    [{}, { sampler: 'dpmpp_2m_sde_gpu', schedule: 'karras' }, { sampler: 'dpm++2m-sde', karras: true }],
    [{}, { sampler: 'DPM++ 2M Karras' }, { sampler: 'dpm++2m', karras: true }],
    [{}, { sampler: 'uni_pc', schedule: 'ddim_uniform' }, { sampler: 'unipc', spacing: 'leading' }],
    [{ use_beta_sigmas: true }, { sampler: 'lms', schedule: 'beta' }, { sampler: 'lms' }],
    [{ use_karras_sigmas: true }, { sampler: 'heun', schedule: 'discrete' }, { sampler: 'heun', karras: false }],
    [FLOW, { sampler: 'euler', schedule: 'simple' }, {}],
  ];
  for (const [keys, theirs, ours] of rows) {
    const [found, expected] = [theirs, ours].map((options) => planFor(keys, { steps: 5, ...options }));
    t.deepEqual({ ...found, schedule: undefined }, expected);
  }
});

test('an option replaces a value that could not run', (t) => {
  const pairs: [object, object, Partial<SamplingOptions>][] = [
    [{}, { timestep_spacing: 'even' }, { spacing: 'trailing' }],
    [{}, { use_beta_sigmas: true }, { sampler: 'euler', karras: true }],
    [FLOW, { use_karras_sigmas: true }, { karras: false }],
    [FLOW, { _class_name: 'FlowMatchHeunDiscreteScheduler' }, { sampler: 'euler' }],
  ];
  for (const [keys, change, options] of pairs) {
    const [changed, plain] = [{ ...keys, ...change }, keys].map((config) => planFor(config, { steps: 5, ...options }));
    t.deepEqual(changed.levels, plain.levels);
  }
});

test("either flow sampler keeps the shift of the other's config", (t) => {
  const wan = { _class_name: 'UniPCMultistepScheduler', prediction_type: 'flow_prediction', use_flow_sigmas: true };
  for (const sampler of ['euler', 'unipc']) {
    const [own, other] = [FLOW, { ...wan, flow_shift: 3 }].map((keys) => planFor(keys, { sampler, steps: 5 }));
    t.deepEqual(own.levels, other.levels);
  }
});
