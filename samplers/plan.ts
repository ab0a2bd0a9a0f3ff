import { UserError } from '../errors.js';
import { isFlow, type SamplerKey, type SchedulerConfig, SPACINGS, type Spacing } from './config.js';
import { flowEulerGrid, flowUnipcGrid } from './flow-grid.js';
import { chosenGrid, discreteGrid, dpmGrid, eulerGrid, type GridOptions, type TimeGrid, unipcGrid } from './grid.js';

export type SolverName = 'ddim' | 'ddpm' | 'plms' | 'euler' | 'singlestep' | 'multistep' | 'unipc';

const SAMPLERS = {
  ddim: { solver: 'ddim', order: 1 },
  ddpm: { solver: 'ddpm', order: 1 },
  plms: { solver: 'plms', order: 4 },
  euler: { solver: 'euler', order: 1 },
  'dpm-solver-1': { solver: 'singlestep', order: 1 },
  'dpm-solver-2': { solver: 'singlestep', order: 2 },
  'dpm-solver-3': { solver: 'singlestep', order: 3 },
  'dpm++2m': { solver: 'multistep', order: 2 },
  'dpm++3m': { solver: 'multistep', order: 3 },
  unipc: { solver: 'unipc', order: 2 },
} as const satisfies Record<string, { solver: SolverName; order: number }>;

export type SamplerName = keyof typeof SAMPLERS;
export const SAMPLER_NAMES = Object.keys(SAMPLERS) as readonly SamplerName[];
const FLOW_SAMPLERS: readonly SamplerName[] = ['euler', 'unipc'];

export interface SamplingOptions {
  /** One of `SAMPLER_NAMES`. The default is the sampler of the config's class. */
  readonly sampler?: string;
  readonly steps: number;
  /** Whole, falling timesteps, one for each step, in place of spaced ones. */
  readonly timesteps?: readonly number[];
  /** DDIM's share of fresh noise, from 0 (the default) to 1. */
  readonly eta?: number;
  /** Overrides the config's `timestep_spacing`. */
  readonly spacing?: Spacing;
  /** Overrides the config's `use_karras_sigmas`. */
  readonly karras?: boolean;
}

/** Everything about a run but its seeds and its denoiser, checked, as plain data. */
export interface SamplingPlan extends TimeGrid, GridOptions {
  readonly config: SchedulerConfig;
  readonly sampler: SamplerName;
  readonly solver: SolverName;
  /** The most predictions that one update combines. */
  readonly order: number;
  /** What a DPM-Solver extrapolates: the noise, or the clean image (DPM-Solver++). */
  readonly extrapolates: 'noise' | 'image';
  readonly eta: number;
  readonly denoiserCalls: number;
}

/** Resolves the options against the config, and refuses whatever could not run. */
export function planSampling(config: SchedulerConfig, options: SamplingOptions): SamplingPlan {
  const sampler = options.sampler === undefined ? defaultSampler(config) : samplerNamed(options.sampler);
  checkOptions(config, sampler, options);
  const { solver } = SAMPLERS[sampler];
  const order = solver === 'unipc' ? config.solver_order : SAMPLERS[sampler].order;
  const { steps, eta = 0 } = options;
  const extrapolates = extrapolatedQuantity(config, solver, options);
  const gridOptions: GridOptions = {
    steps,
    spacing: options.spacing ?? defaultSpacing(config, solver, options),
    chosen: options.timesteps,
    karras: !isDiscrete(solver) && !options.timesteps && (options.karras ?? config.use_karras_sigmas),
    endsClean: endsClean(config, solver, extrapolates),
  };
  checkKeysRead(config, solver, gridOptions, options);
  const grid = timeGrid(config, solver, gridOptions);
  const denoiserCalls = solver === 'plms' && steps > 1 ? steps + 1 : steps;
  return { config, sampler, solver, order, extrapolates, eta, denoiserCalls, ...gridOptions, ...grid };
}

function samplerNamed(name: string): SamplerName {
  const sampler = SAMPLER_NAMES.find((known) => known === name);
  if (!sampler) throw new UserError(`Unknown sampler ${JSON.stringify(name)}; choose ${SAMPLER_NAMES.join(', ')}`);
  return sampler;
}

function defaultSampler(config: SchedulerConfig): SamplerName {
  const sampler = samplerOfClass(config);
  const choices = isFlow(config) ? FLOW_SAMPLERS : SAMPLER_NAMES;
  if (sampler === undefined || !choices.includes(sampler)) throw unsupported(config._class_name, choices);
  return sampler;
}

function samplerOfClass(config: SchedulerConfig): SamplerName | undefined {
  switch (config._class_name) {
    case 'DDIMScheduler':
    case 'DDIMParallelScheduler':
      return 'ddim';
    case 'DDPMScheduler':
    case 'DDPMParallelScheduler':
      return 'ddpm';
    case 'EulerDiscreteScheduler':
    case 'FlowMatchEulerDiscreteScheduler':
      return 'euler';
    case 'UniPCMultistepScheduler':
      return 'unipc';
    case 'PNDMScheduler':
      if (!config.skip_prk_steps) throw unsupported('skip_prk_steps = false (a Runge–Kutta start)', SAMPLER_NAMES);
      return 'plms';
    case 'DPMSolverSinglestepScheduler':
      return `dpm-solver-${config.solver_order}`;
    case 'DPMSolverMultistepScheduler':
      return config.solver_order === 1 ? 'dpm-solver-1' : `dpm++${config.solver_order}m`;
    default:
      return undefined;
  }
}

function unsupported(what: string, instead: readonly SamplerName[]): UserError {
  return new UserError(
    `The scheduler config asks for ${what}, which is not supported; name a sampler: ${instead.join(', ')}`,
  );
}

function checkOptions(config: SchedulerConfig, sampler: SamplerName, options: SamplingOptions): void {
  const { steps, timesteps, eta = 0, spacing, karras } = options;
  if (isFlow(config)) checkFlowOptions(sampler, options);
  // Flow matching counts its timesteps from 1.
  const [lowest, end] = [0, config.num_train_timesteps].map((t) => t + Number(isFlow(config)));
  const fits = (t: number, i: number): boolean => Number.isInteger(t) && t >= lowest && t < (timesteps?.[i - 1] ?? end);
  if (timesteps && (timesteps.length !== steps || !timesteps.every(fits))) {
    throw new UserError(`timesteps must be whole numbers that fall from below ${end}, one for each step`);
  }
  if (!Number.isInteger(steps) || steps < 1 || steps > config.num_train_timesteps) {
    throw new UserError(`steps must be a whole number from 1 to ${config.num_train_timesteps}, not ${steps}`);
  }
  if (!(eta >= 0 && eta <= 1)) throw new UserError(`eta must be from 0 to 1, not ${eta}`);
  if (eta !== 0 && sampler !== 'ddim') throw new UserError(`eta applies only to the ddim sampler, not to ${sampler}`);
  if (spacing !== undefined && !SPACINGS.includes(spacing)) {
    throw new UserError(`Unknown spacing ${JSON.stringify(spacing)}; choose ${SPACINGS.join(', ')}`);
  }
  if (karras && isDiscrete(SAMPLERS[sampler].solver)) {
    throw new UserError(`Karras sigmas need euler or a dpm sampler, not ${sampler}`);
  }
}

function checkFlowOptions(sampler: SamplerName, { spacing = 'linspace', karras }: SamplingOptions): void {
  if (!FLOW_SAMPLERS.includes(sampler)) {
    throw new UserError(`A flow-matching model runs with ${FLOW_SAMPLERS.join(' or ')}, not ${sampler}`);
  }
  if (karras || spacing !== 'linspace') {
    throw new UserError(`A flow-matching model spaces its own steps; leave out ${karras ? '--karras' : '--spacing'}`);
  }
}

/** The keys that would change this run in diffusers, of those that only some samplers read. */
function keysRead(
  config: SchedulerConfig,
  solver: SolverName,
  grid: GridOptions,
  options: SamplingOptions,
): SamplerKey[] {
  const when = (condition: unknown, ...keys: SamplerKey[]): SamplerKey[] => (condition ? keys : []);
  const [flow, discrete, isOwn] = [isFlow(config), isDiscrete(solver), options.sampler === undefined];
  const isDpm = solver === 'singlestep' || solver === 'multistep';
  const isEuler = solver === 'euler' && !flow;
  const isMultistep = solver === 'multistep' || runsMultistepConfig(config, options);
  const clips = solver === 'ddim' || solver === 'ddpm';
  const thresholds = clips || isDpm || solver === 'unipc';
  const spaces = !grid.chosen && !flow && (isEuler || !grid.karras);
  // Asking for Karras levels replaces whichever levels the config asks for.
  const shapes = !grid.chosen && !discrete && !options.karras;
  return [
    ...when(spaces && !options.spacing && (solver !== 'singlestep' || isMultistep), 'timestep_spacing'),
    ...when(spaces && grid.spacing === 'leading', 'steps_offset'),
    ...when(spaces && isDpm, 'lambda_min_clipped'),
    ...when(shapes, 'use_exponential_sigmas', 'use_beta_sigmas'),
    ...when(shapes && options.karras === undefined, 'use_karras_sigmas'),
    ...when(shapes && isMultistep && !grid.karras, 'use_lu_lambdas'),
    ...when(grid.karras, 'sigma_min', 'sigma_max'),
    ...when(isEuler || isDpm || solver === 'unipc', 'final_sigmas_type'),
    ...when(solver === 'ddim' || solver === 'plms', 'set_alpha_to_one'),
    ...when(clips && !config.thresholding, 'clip_sample', ...when(config.clip_sample, 'clip_sample_range')),
    ...when(thresholds, 'thresholding', ...when(config.thresholding, 'dynamic_thresholding_ratio', 'sample_max_value')),
    ...when(isEuler, 'interpolation_type', ...when(config.prediction_type === 'v_prediction', 'timestep_type')),
    ...when(isDpm || solver === 'unipc', 'solver_type', 'lower_order_final', 'use_flow_sigmas'),
    ...when(isDpm && isOwn, 'solver_order'),
    ...when(solver === 'singlestep' || (isDpm && isOwn), 'algorithm_type'),
    ...when(solver === 'multistep', 'euler_at_final'),
    ...when(solver === 'unipc', 'solver_order', 'disable_corrector', 'predict_x0', 'solver_p'),
    ...when(flow, 'use_dynamic_shifting', 'shift_terminal', 'invert_sigmas'),
    ...when(flow && solver === 'euler', 'stochastic_sampling'),
  ];
}

function checkKeysRead(config: SchedulerConfig, solver: SolverName, grid: GridOptions, options: SamplingOptions): void {
  const read = keysRead(config, solver, grid, options);
  const problem = read.map((key) => config.unsupported?.[key]).find(Boolean);
  // Both flow samplers read nearly the same keys, so the other would not help.
  if (problem)
    throw new UserError(isFlow(config) ? problem : `${problem}. Change it, or name a sampler that does not read it`);
  if (read.includes('use_flow_sigmas') && config.use_flow_sigmas && !isFlow(config)) {
    throw new UserError('The scheduler config has use_flow_sigmas, which needs prediction_type = flow_prediction');
  }
  if (grid.karras && isFlow(config)) {
    throw new UserError('The scheduler config has use_karras_sigmas, which flow matching lacks here; give --no-karras');
  }
}

/** A first-order multistep config runs on the single-step solver, with its own class's grid. */
function runsMultistepConfig(config: SchedulerConfig, options: SamplingOptions): boolean {
  return config._class_name === 'DPMSolverMultistepScheduler' && options.sampler === undefined;
}

function isDiscrete(solver: SolverName): boolean {
  return solver === 'ddim' || solver === 'ddpm' || solver === 'plms';
}

function extrapolatedQuantity(
  config: SchedulerConfig,
  solver: SolverName,
  options: SamplingOptions,
): 'noise' | 'image' {
  // Asking for dpm++2m or dpm++3m by name asks for the algorithm too.
  const followsConfig = solver === 'singlestep' || (solver === 'multistep' && options.sampler === undefined);
  if (!followsConfig) return 'image';
  if (config.algorithm_type?.startsWith('sde-')) {
    const others = SAMPLER_NAMES.filter((name) => SAMPLERS[name].solver !== 'singlestep');
    throw unsupported(`algorithm_type = ${config.algorithm_type}`, others);
  }
  return config.algorithm_type === 'dpmsolver' ? 'noise' : 'image';
}

function defaultSpacing(config: SchedulerConfig, solver: SolverName, options: SamplingOptions): Spacing {
  if (isFlow(config)) return 'linspace';
  // diffusers' single-step class has one spacing.
  if (solver === 'singlestep' && !runsMultistepConfig(config, options)) return 'linspace';
  return config.timestep_spacing ?? (isDiscrete(solver) ? 'leading' : 'linspace');
}

function endsClean(config: SchedulerConfig, solver: SolverName, extrapolates: 'noise' | 'image'): boolean {
  if (solver === 'ddpm' || (solver === 'euler' && isFlow(config))) return true;
  if (isDiscrete(solver)) return config.set_alpha_to_one ?? solver === 'ddim';
  if (extrapolates === 'image') return config.final_sigmas_type !== 'sigma_min';
  if (config.final_sigmas_type === 'zero') {
    throw new UserError(
      'The scheduler config has algorithm_type = dpmsolver, which needs final_sigmas_type = sigma_min',
    );
  }
  return false;
}

function timeGrid(config: SchedulerConfig, solver: SolverName, options: GridOptions): TimeGrid {
  if (isFlow(config)) return (solver === 'euler' ? flowEulerGrid : flowUnipcGrid)(config, options);
  if (options.chosen && !isDiscrete(solver)) return chosenGrid(config, options.chosen, options);
  if (solver === 'euler') return eulerGrid(config, options);
  if (solver === 'unipc') return unipcGrid(config, options);
  if (!isDiscrete(solver)) return dpmGrid(config, options, solver === 'multistep');
  const type = config.prediction_type;
  return discreteGrid(config, options, type === 'epsilon' || (solver === 'plms' && type === 'sample'));
}
