import test from 'ava';
import { UserError } from '../../errors.js';
import { parseSchedulerConfig } from '../../samplers/config.js';

const DDIM = { _class_name: 'DDIMScheduler' };

test('a value that no sampler could run is refused in one line that names its key', (t) => {
  const values = {
    _class_name: 'two\nlines',
    beta_schedule: 'laplace',
    prediction_type: 'flow_prediction',
    predict_epsilon: false,
    num_train_timesteps: '1000',
    beta_end: 2,
    beta_start: null,
    trained_betas: [0.1, 0.2],
  };
  for (const [key, value] of Object.entries(values)) {
    const error = t.throws(() => parseSchedulerConfig({ ...DDIM, [key]: value }), { instanceOf: UserError });
    t.regex(error.message, new RegExp(`^.*${key}.*$`));
  }
});

test('a class whose noise comes from neither betas nor a flow is refused', (t) => {
  for (const name of ['ScoreSdeVeScheduler', 'EDMEulerScheduler', 'CMStochasticIterativeScheduler']) {
    const message = new RegExp(`${name}.*neither betas nor flow`);
    t.throws(() => parseSchedulerConfig({ _class_name: name, sigma_max: 80 }), { instanceOf: UserError, message });
  }
});

test('what is not a scheduler config is refused', (t) => {
  for (const json of [null, [], 3, {}]) {
    t.throws(() => parseSchedulerConfig(json), { instanceOf: UserError });
  }
});

test('nulls, keys marked as defaults and retired keys read as omitted', (t) => {
  const extras = { trained_betas: null, tensor_format: 'pt', clip_sample: false, _use_default_values: ['clip_sample'] };
  t.deepEqual(parseSchedulerConfig({ ...DDIM, ...extras }), parseSchedulerConfig(DDIM));
});

test('a limit of -Infinity is taken', (t) => {
  const config = parseSchedulerConfig({ _class_name: 'DPMSolverMultistepScheduler', lambda_min_clipped: -Infinity });
  t.is(config.lambda_min_clipped, -Infinity);
});
