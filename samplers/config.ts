import { z } from 'zod';
import { UserError } from '../errors.js';
import { parseWith, problemWith, withoutDefaulted } from '../formats/schema.js';

export const SPACINGS = ['leading', 'trailing', 'linspace'] as const;
export type Spacing = (typeof SPACINGS)[number];

const ORIGIN = 'The scheduler config';

/** Classes that run on betas even when their config leaves the betas to the defaults. */
const BETA_CLASSES =
  /^(DDIM|DDPM|PNDM|LCM|TCD|SASolver|UniPC|DEIS|DPMSolver|Euler|Heun|KDPM2|LMS|RePaint)\w*Scheduler$/;
const BETA_KEYS = ['beta_schedule', 'beta_start', 'beta_end', 'trained_betas'];
/** Classes that are flow matching whatever their keys say, and that call the shift `shift`. */
const FLOW_CLASSES = /^FlowMatch\w+Scheduler$/;
/** Python reads a null as false. These are the switches that some class turns on by default. */
const ON_BY_DEFAULT = ['clip_sample', 'set_alpha_to_one', 'lower_order_final'];
/** A null here is refused, since the default would be another model's schedule. */
const NEVER_NULL = ['num_train_timesteps', 'beta_schedule', 'beta_start', 'beta_end'];

/** The betas of the classes that do not default to DDPM's. */
const LATENT_BETAS = { beta_start: 0.00085, beta_end: 0.012 };
const CLASS_BETAS = new Map<unknown, object>([
  ['LCMScheduler', { ...LATENT_BETAS, beta_schedule: 'scaled_linear' }],
  ['TCDScheduler', { ...LATENT_BETAS, beta_schedule: 'scaled_linear' }],
  ['HeunDiscreteScheduler', LATENT_BETAS],
]);

const beta = z.number().gt(0).max(1);
const switchedOff = z.literal(false).optional();

// A key stays optional where diffusers' classes disagree on its default: the chosen sampler then decides.
const schema = z.object({
  // Flax's classes have the same configs as PyTorch's.
  _class_name: z
    .string()
    .regex(/^\w{1,80}$/, 'it must name a class')
    .transform((name) => name.replace(/^Flax/, '')),
  num_train_timesteps: z.int().min(2).max(1_000_000).default(1000),
  beta_start: beta.default(0.0001),
  beta_end: beta.default(0.02),
  beta_schedule: z.enum(['linear', 'scaled_linear', 'squaredcos_cap_v2', 'sigmoid']).default('linear'),
  trained_betas: z.array(beta).optional(),
  rescale_betas_zero_snr: z.boolean().default(false),
  prediction_type: z.enum(['epsilon', 'v_prediction', 'sample', 'flow_prediction']).default('epsilon'),
  // diffusers takes any other name for the small variance.
  variance_type: z
    .enum(['fixed_small', 'fixed_small_log', 'fixed_large', 'fixed_large_log', 'learned', 'learned_range'])
    .catch('fixed_small'),

  timestep_spacing: z.enum(SPACINGS).optional(),
  steps_offset: z.int().min(0).default(0),
  set_alpha_to_one: z.boolean().optional(),
  final_sigmas_type: z.enum(['zero', 'sigma_min']).optional(),
  use_karras_sigmas: z.boolean().default(false),
  use_exponential_sigmas: z.boolean().default(false),
  use_beta_sigmas: z.boolean().default(false),
  use_lu_lambdas: z.boolean().default(false),
  sigma_min: z.number().positive().optional(),
  sigma_max: z.number().positive().optional(),
  lambda_min_clipped: z.union([z.number(), z.literal(-Infinity)]).optional(),

  clip_sample: z.boolean().optional(),
  clip_sample_range: z.number().positive().default(1),
  thresholding: z.boolean().default(false),
  dynamic_thresholding_ratio: z.number().min(0).max(1).default(0.995),
  sample_max_value: z.number().positive().default(1),

  skip_prk_steps: z.boolean().default(false),
  solver_order: z.literal([1, 2, 3]).default(2),
  algorithm_type: z.enum(['dpmsolver++', 'dpmsolver', 'deis', 'sde-dpmsolver++', 'sde-dpmsolver']).optional(),
  solver_type: z.enum(['midpoint', 'heun', 'logrho', 'bh1', 'bh2']).default('midpoint'),
  lower_order_final: z.boolean().optional(),
  euler_at_final: z.boolean().default(false),
  disable_corrector: z.array(z.int()).default([]),
  original_inference_steps: z.int().min(1).default(50),
  timestep_scaling: z.number().positive().default(10),

  use_flow_sigmas: z.boolean().default(false),
  flow_shift: z.number().positive().default(1),
  shift: z.number().positive().optional(),
  use_dynamic_shifting: z.boolean().optional(),
  time_shift_type: z.enum(['exponential', 'linear']).optional(),
  base_shift: z.number().optional(),
  max_shift: z.number().optional(),
  base_image_seq_len: z.number().optional(),
  max_image_seq_len: z.number().optional(),
  // What diffusers' pipeline hands to its scheduler. A family states it, and a run adds its image's tokens.
  _pipeline: z
    .object({
      evenLevels: z.array(z.enum(['euler', 'unipc'])),
      shiftsBy: z.enum(['size', 'size-and-steps']),
      tokens: z.int().min(1).optional(),
    })
    .optional(),

  // Listed so that a sampler which reads one refuses any other value.
  interpolation_type: z.literal('linear').optional(),
  timestep_type: z.literal('discrete').optional(),
  predict_epsilon: z.literal(true).optional(),
  predict_x0: z.literal(true).optional(),
  solver_p: z.never().optional(),
  shift_terminal: z.literal(0).optional(),
  invert_sigmas: switchedOff,
  stochastic_sampling: switchedOff,
});

type Settings = z.output<typeof schema>;

/** The keys that say how the model was trained, and so matter to every sampler. */
const TRAINING_KEYS = [
  '_class_name',
  'num_train_timesteps',
  'beta_start',
  'beta_end',
  'beta_schedule',
  'trained_betas',
  'rescale_betas_zero_snr',
  'prediction_type',
  'predict_epsilon',
  'shift',
  'flow_shift',
] as const satisfies (keyof Settings)[];

/** A key that only some samplers read. */
export type SamplerKey = Exclude<keyof Settings, (typeof TRAINING_KEYS)[number]>;

/** A diffusers `scheduler_config.json`, checked, under diffusers' key names. */
export type SchedulerConfig = Settings & {
  /** For each key whose value we cannot run, the error for a sampler that reads it. Such a key holds its default. */
  readonly unsupported?: Partial<Record<SamplerKey, string>>;
};

/** Checks a parsed `scheduler_config.json`. As in diffusers, keys that no scheduler reads have no effect. */
export function parseSchedulerConfig(json: unknown): SchedulerConfig {
  if (typeof json !== 'object' || json === null || Array.isArray(json)) {
    throw new UserError('The scheduler config must be a JSON object');
  }
  const stated = givenKeys(json);
  const given = withoutInertKeys({ ...CLASS_BETAS.get(stated._class_name), ...stated });
  const unsupported = setAsideUnsupported(given);
  const config = { ...parseWith(schema, given, ORIGIN), ...(unsupported && { unsupported }) };
  if (FLOW_CLASSES.test(config._class_name) || isFlow(config)) return asFlow(config);
  if (!BETA_CLASSES.test(config._class_name) && !BETA_KEYS.some((key) => key in given)) {
    throw new UserError(
      `${ORIGIN} is for ${JSON.stringify(config._class_name)}, whose noise levels come from neither betas nor flow ` +
        'matching, so no sampler here can run the model',
    );
  }
  if (config.trained_betas && config.trained_betas.length !== config.num_train_timesteps) {
    throw new UserError(
      `${ORIGIN} has ${config.trained_betas.length} trained_betas, ` +
        `but num_train_timesteps is ${config.num_train_timesteps}; they must agree`,
    );
  }
  return config;
}

function givenKeys(json: object): Record<string, unknown> {
  const entries = Object.entries(withoutDefaulted(json))
    .map(([key, value]) => [key, value ?? (ON_BY_DEFAULT.includes(key) ? false : null)])
    .filter(([key, value]) => value !== null || NEVER_NULL.includes(String(key)));
  return Object.fromEntries(entries);
}

/** Drops the training keys that others override. */
function withoutInertKeys(given: Record<string, unknown>): Record<string, unknown> {
  const isFlowClass = FLOW_CLASSES.test(String(given._class_name));
  const hasFlow = isFlowClass || given.prediction_type === 'flow_prediction';
  const inert = [
    ...(hasFlow ? [...BETA_KEYS, 'rescale_betas_zero_snr'] : ['flow_shift']),
    ...(isFlowClass ? ['prediction_type', 'predict_epsilon', 'flow_shift'] : ['shift']),
    ...('trained_betas' in given ? ['beta_schedule', 'beta_start', 'beta_end'] : []),
    ...(given.beta_schedule === 'squaredcos_cap_v2' ? ['beta_start', 'beta_end'] : []),
    ...('prediction_type' in given ? ['predict_epsilon'] : []),
  ];
  return Object.fromEntries(Object.entries(given).filter(([key]) => !inert.includes(key)));
}

/** Removes from `given` the samplers' keys whose values we cannot run, since the sampler is not yet known. */
function setAsideUnsupported(given: Record<string, unknown>): SchedulerConfig['unsupported'] {
  const problems: [string, string][] = [];
  for (const [key, option] of Object.entries(schema.shape)) {
    if (TRAINING_KEYS.some((known) => known === key)) continue;
    const problem = problemWith(z.object({ [key]: option }), given);
    if (problem === undefined) continue;
    problems.push([key, `${ORIGIN}: ${problem}`]);
    delete given[key];
  }
  return problems.length > 0 ? Object.fromEntries(problems) : undefined;
}

/** Whether the model predicts the velocity ε − x₀ along a straight path from the image to the noise. */
export function isFlow(config: SchedulerConfig): boolean {
  return config.prediction_type === 'flow_prediction';
}

/** The config for an image of so many tokens, on which a dynamic shift depends. */
export function forTokens(config: SchedulerConfig, tokens: number): SchedulerConfig {
  return config._pipeline ? { ...config, _pipeline: { ...config._pipeline, tokens } } : config;
}

/** Every class's flow config, under UniPC's keys. */
function asFlow(config: SchedulerConfig): SchedulerConfig {
  const isFlowClass = FLOW_CLASSES.test(config._class_name);
  if (!isFlowClass && !config.use_flow_sigmas) {
    throw new UserError(`${ORIGIN} has prediction_type = flow_prediction, which needs use_flow_sigmas`);
  }
  const flow_shift = isFlowClass ? (config.shift ?? 1) : config.flow_shift;
  return { ...config, prediction_type: 'flow_prediction', use_flow_sigmas: true, flow_shift, clip_sample: false };
}
