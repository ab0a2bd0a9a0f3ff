import { z } from 'zod';
import { UserError } from '../errors.js';
import { parseWith } from '../formats/schema.js';

export const SPACINGS = ['leading', 'trailing', 'linspace'] as const;
export type Spacing = (typeof SPACINGS)[number];

const FLOW_EULER = 'FlowMatchEulerDiscreteScheduler';

/** The classes whose schedule we know, whether or not we have their solver. */
const SCHEDULER_CLASSES = [
  'DDIMScheduler',
  'DDPMScheduler',
  'PNDMScheduler',
  'EulerDiscreteScheduler',
  'DPMSolverSinglestepScheduler',
  'DPMSolverMultistepScheduler',
  'DEISMultistepScheduler',
  'DPMSolverSDEScheduler',
  'EulerAncestralDiscreteScheduler',
  'HeunDiscreteScheduler',
  'KDPM2AncestralDiscreteScheduler',
  'KDPM2DiscreteScheduler',
  'LMSDiscreteScheduler',
  'UniPCMultistepScheduler',
  FLOW_EULER,
] as const;

const beta = z.number().gt(0).max(1);
const switchedOff = z.literal(false).optional();

// A key stays optional where diffusers' classes disagree on its default: the chosen sampler then decides.
const schema = z.object({
  _class_name: z.enum(SCHEDULER_CLASSES),
  num_train_timesteps: z.int().min(2).max(1_000_000).default(1000),
  beta_start: beta.default(0.0001),
  beta_end: beta.default(0.02),
  beta_schedule: z.enum(['linear', 'scaled_linear', 'squaredcos_cap_v2', 'sigmoid']).default('linear'),
  trained_betas: z.array(beta).optional(),
  rescale_betas_zero_snr: z.boolean().default(false),
  prediction_type: z.enum(['epsilon', 'v_prediction', 'sample', 'flow_prediction']).default('epsilon'),
  variance_type: z
    .enum(['fixed_small', 'fixed_small_log', 'fixed_large', 'fixed_large_log', 'learned', 'learned_range'])
    .default('fixed_small'),

  timestep_spacing: z.enum(SPACINGS).optional(),
  steps_offset: z.int().min(0).default(0),
  set_alpha_to_one: z.boolean().optional(),
  final_sigmas_type: z.enum(['zero', 'sigma_min']).optional(),
  use_karras_sigmas: z.boolean().default(false),
  sigma_min: z.number().positive().optional(),
  sigma_max: z.number().positive().optional(),
  lambda_min_clipped: z.union([z.number(), z.literal(-Infinity)]).optional(),

  clip_sample: z.boolean().default(true),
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

  use_flow_sigmas: z.boolean().default(false),
  flow_shift: z.number().positive().default(1),
  shift: z.number().positive().optional(),

  // Listed so that any other value is refused.
  interpolation_type: z.literal('linear').optional(),
  timestep_type: z.literal('discrete').optional(),
  predict_epsilon: z.literal(true).optional(),
  use_exponential_sigmas: switchedOff,
  use_beta_sigmas: switchedOff,
  use_lu_lambdas: switchedOff,
  predict_x0: z.literal(true).optional(),
  solver_p: z.never().optional(),
  shift_terminal: z.literal(0).optional(),
  invert_sigmas: switchedOff,
  stochastic_sampling: switchedOff,
  use_dynamic_shifting: switchedOff,
});

/** A diffusers `scheduler_config.json`, checked, under diffusers' key names. */
export type SchedulerConfig = z.infer<typeof schema>;

/** Checks a parsed `scheduler_config.json`. As in diffusers, keys that no scheduler reads have no effect. */
export function parseSchedulerConfig(json: unknown): SchedulerConfig {
  if (typeof json !== 'object' || json === null || Array.isArray(json)) {
    throw new UserError('The scheduler config must be a JSON object');
  }
  const defaulted =
    '_use_default_values' in json && Array.isArray(json._use_default_values) ? json._use_default_values : [];
  const given = Object.entries(json).filter(([key, value]) => value !== null && !defaulted.includes(key));
  const config = parseWith(schema, Object.fromEntries(given), 'The scheduler config');
  if (config.trained_betas && config.trained_betas.length !== config.num_train_timesteps) {
    throw new UserError(
      `The scheduler config has ${config.trained_betas.length} trained_betas, ` +
        `but num_train_timesteps is ${config.num_train_timesteps}; they must agree`,
    );
  }
  return config._class_name === FLOW_EULER || isFlow(config) || config.use_flow_sigmas ? asFlow(config) : config;
}

/** Whether the model predicts the velocity ε − x₀ along a straight path from the image to the noise. */
export function isFlow(config: SchedulerConfig): boolean {
  return config.prediction_type === 'flow_prediction';
}

/** Both classes' flow configs, under UniPC's keys. */
function asFlow(config: SchedulerConfig): SchedulerConfig {
  const isEuler = config._class_name === FLOW_EULER;
  if (!isEuler && isFlow(config) !== config.use_flow_sigmas) {
    throw new UserError(
      'The scheduler config needs both prediction_type = flow_prediction and use_flow_sigmas, or neither',
    );
  }
  if (config.use_karras_sigmas)
    throw new UserError('The scheduler config has use_karras_sigmas, which flow matching lacks here');
  const flow_shift = isEuler ? (config.shift ?? 1) : config.flow_shift;
  return { ...config, prediction_type: 'flow_prediction', use_flow_sigmas: true, flow_shift, clip_sample: false };
}
